//! The man page and shell completions, made from the flags themselves.

use std::io;

use clap::Command;
use clap_complete::Shell;
use clap_mangen::Man;

use super::{Outcome, print};

/// One page for the main job and all commands. Flags that they share are described once.
pub fn man_page(program: Command) -> anyhow::Result<Outcome> {
    let mut program = program.mut_args(|flag| flag.hide_short_help(false));
    program.build();
    let mut page = Vec::new();
    let main = Man::new(program.clone().about(env!("CARGO_PKG_DESCRIPTION")));
    main.render_title(&mut page)?;
    main.render_name_section(&mut page)?;
    page.extend(b".SH SYNOPSIS\n.nf\n");
    page.extend(
        super::USAGE
            .lines()
            .map(|it| it.trim().to_owned() + "\n")
            .collect::<String>()
            .bytes(),
    );
    page.extend(
        format!(
            ".fi\n.SH DESCRIPTION\n.nf\n{}\n.fi\n",
            super::EXAMPLES.replace('-', "\\-")
        )
        .bytes(),
    );
    main.render_options_section(&mut page)?;
    for command in program
        .get_subcommands()
        .filter(|it| it.get_name() != "help")
    {
        page.extend(section(&program, command)?.bytes());
    }
    page.extend(format!(".SH \"EXIT STATUS\"\n{}\n", super::EXIT_STATUS).bytes());
    print(&String::from_utf8_lossy(&page)).map(|()| Outcome::Done)
}

fn section(program: &Command, command: &Command) -> io::Result<String> {
    let is_shared = |flag: &clap::Arg| {
        program
            .get_arguments()
            .any(|it| it.get_id() == flag.get_id())
    };
    let own = command.clone().mut_args(|flag| {
        let is_hidden = is_shared(&flag) && !flag.is_required_set();
        flag.hide(is_hidden)
            .hide_short_help(false)
            .help_heading(None)
    });
    let mut options = Vec::new();
    Man::new(own).render_options_section(&mut options)?;
    let options = String::from_utf8_lossy(&options);
    let options = options.lines().skip_while(|line| *line != ".TP");
    let about = command
        .get_about()
        .map(ToString::to_string)
        .unwrap_or_default();
    let head = format!(".SH \"COMMAND {}\"\n{about}.\n", command.get_name());
    Ok(options.fold(head, |text, line| text + line + "\n"))
}

pub fn completions(mut program: Command, shell: Shell) -> anyhow::Result<Outcome> {
    let (mut script, name) = (Vec::new(), program.get_name().to_owned());
    clap_complete::generate(shell, &mut program, name, &mut script);
    print(&String::from_utf8_lossy(&script)).map(|()| Outcome::Done)
}
