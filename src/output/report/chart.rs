//! Bar charts, as plain HTML.

use super::page::escaped;

pub struct Bar {
    pub value: f64,
    /// Shown under the pointer.
    pub title: String,
}

/// `peak` names the highest bar's value, and the `labels` are spread out below.
pub fn chart(class: &str, bars: &[Bar], peak: impl Fn(f64) -> String, labels: &[String]) -> String {
    let highest = bars.iter().map(|bar| bar.value).fold(0.0, f64::max);
    let bar = |bar: &Bar| {
        // What is not nothing stays visible.
        let height = if bar.value > 0.0 {
            (100.0 * bar.value / highest).max(1.5)
        } else {
            0.0
        };
        format!(
            r#"<i title="{}" style="height:{height:.1}%"></i>"#,
            escaped(&bar.title)
        )
    };
    let label = |label: &String| format!("<span>{}</span>", escaped(label));
    format!(
        r#"<figure class="{class}"><small>{}</small><div class="bars">{}</div><div class="axis">{}</div></figure>"#,
        escaped(&peak(highest)),
        bars.iter().map(bar).collect::<String>(),
        labels.iter().map(label).collect::<String>(),
    )
}
