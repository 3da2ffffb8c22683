//! From `--device` to engines that run on it, and the line that says what runs where.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;

use super::units::Time;
use super::{WrongUsage, cache};
use crate::device::{Device, Request, Spec, Tables};
use crate::engine::{self, Backend, Engine};
use crate::image::{Image, Room};
use crate::output::{Grouped, counted, printable, tell};

/// Runs of banks that the start-up line spells out, for heads and for tails.
const SHOWN_RUNS: usize = 12;

#[derive(clap::Args)]
pub struct DeviceFlags {
    /// The TCAM core for `--backend device`: /dev/uioN, a PCI resource file, or sim[:NAME=N,...]
    #[arg(long, value_name = "DEVICE")]
    device: Option<Spec>,
    /// How long the device may take to answer before software stands in
    #[arg(long, value_name = "TIME", hide_short_help = true, requires = "device")]
    #[arg(default_value_t = Time(Duration::from_secs(1)))]
    device_timeout: Time,
}

/// The device that the flags name.
pub struct Target {
    spec: Spec,
    timeout: Duration,
    /// A simulated core of no given depth has to wait for the rules.
    device: Result<Arc<Device>, Request>,
}

impl DeviceFlags {
    pub fn backend(&self, chosen: Backend) -> Backend {
        self.device.as_ref().map_or(chosen, |_| Backend::Device)
    }

    /// Comes before compiling, which takes longer and needs the geometry.
    pub fn open(&self, backend: Backend) -> anyhow::Result<Option<Target>> {
        let Some(spec) = &self.device else {
            let reason = "--backend device needs --device: /dev/uioN, a PCI resource file, or sim";
            ensure!(backend != Backend::Device, WrongUsage(reason.into()));
            return Ok(None);
        };
        ensure!(
            matches!(backend, Backend::Auto | Backend::Device),
            WrongUsage("--device goes only with --backend device".into())
        );
        let timeout = self.device_timeout.0;
        let device = match spec {
            Spec::Mapped(path) => Ok(Device::map(path, timeout)?),
            Spec::Simulated(request) if request.has_depth() => Ok(simulate(request, 0, timeout)?),
            Spec::Simulated(request) => Err(*request),
        };
        Ok(Some(Target {
            spec: spec.clone(),
            timeout,
            device,
        }))
    }
}

impl Target {
    /// What the rules have to be compiled to.
    pub fn room(&self) -> Option<Room> {
        let device = self.device.as_ref().ok()?;
        Some(device.geometry().room())
    }

    /// Loads the engines' images. Returns what the start-up line says of it.
    pub fn attach(&mut self, engines: &[&Engine]) -> anyhow::Result<String> {
        let images: Vec<_> = engines.iter().map(|engine| engine.image()).collect();
        let entries = images.iter().map(|image| image.entries()).sum();
        let device = self
            .device
            .clone()
            .or_else(|request| simulate(&request, entries, self.timeout))?;
        self.device = Ok(device.clone());
        let tables = engine::offload(&device, engines)?;
        if let Some(fault) = tables.fault() {
            let fault = fault.help();
            tell(format!(
                "warning: {fault}; software stands in until it recovers"
            ));
        }
        Ok(format!(
            "{} of {} rows of {} hold {}",
            Grouped(tables.rows() as u64),
            Grouped(device.geometry().room().rows as u64),
            printable(&self.spec.to_string()),
            whereabouts(&tables, &images),
        ))
    }
}

fn simulate(request: &Request, entries: usize, timeout: Duration) -> anyhow::Result<Arc<Device>> {
    let cache = cache::folder().map(|folder| folder.join("cores"));
    let cache = cache.filter(|folder| cache::may_write(folder));
    let on_build = || tell("note: building the simulated core with Verilator");
    Device::simulate(
        request.geometry(entries),
        cache.as_deref(),
        on_build,
        timeout,
    )
}

/// Heads and tails are numbered as in the export, and on through all the images.
fn whereabouts(tables: &Tables, images: &[&Image]) -> String {
    let (mut heads, mut tails) = (Vec::new(), Vec::new());
    for (index, image) in images.iter().enumerate() {
        let places = tables.places(index);
        heads.extend(places.heads.iter().map(Option::is_none));
        let of_tails = image.tails.iter().zip(&places.tails);
        tails.extend(of_tails.map(|(tail, place)| tail.bank().is_some() && place.is_none()));
    }
    let banks: usize = images.iter().map(|image| image.banks().count()).sum();
    let nfas = heads.len() + tails.len() - banks;
    let left_out = heads.iter().chain(&tails).filter(|&&is_out| is_out).count();
    let all = counted(banks as u64, "bank");
    let mut text = match left_out {
        0 => format!("{} of {all}", Grouped(banks as u64)),
        _ => {
            let lists = [numbers("head", &heads), numbers("tail", &tails)];
            let lists: Vec<_> = lists.into_iter().flatten().collect();
            let placed = Grouped((banks - left_out) as u64);
            format!("{placed} of {all}; in software: {}", lists.join(" and "))
        }
    };
    if nfas > 0 {
        text += &format!("; the host runs {}", counted(nfas as u64, "NFA"));
    }
    text
}

/// "tails 2, 5-9": the places at which `chosen` is true.
fn numbers(noun: &str, chosen: &[bool]) -> Option<String> {
    let numbers: Vec<usize> = (0..chosen.len()).filter(|&at| chosen[at]).collect();
    let mut runs = numbers.chunk_by(|a, b| a + 1 == *b);
    let shown = runs.by_ref().take(SHOWN_RUNS).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    let mut list = shown.collect::<Vec<_>>().join(", ");
    if let more @ 1.. = runs.flatten().count() {
        list += &format!(", {more} more");
    }
    let plural = if numbers.len() > 1 { "s" } else { "" };
    (!numbers.is_empty()).then(|| format!("{noun}{plural} {list}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn banks_are_listed_in_runs() {
        assert_eq!(numbers("head", &[false]), None);
        assert_eq!(numbers("head", &[false, true]).unwrap(), "head 1");
        let tails = [true, false, true, true, true];
        assert_eq!(numbers("tail", &tails).unwrap(), "tails 0, 2-4");
        let many = numbers("tail", &[true, false].repeat(20)).unwrap();
        assert!(many.ends_with("20, 22, 8 more"), "{many}");
    }
}
