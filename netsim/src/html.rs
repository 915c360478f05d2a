//! What the reports share. Each is one file that loads nothing else.

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:1000px;margin:2em auto;padding:0 1em;color:#222}\
    svg{width:100%;height:auto}table{border-collapse:collapse}td,th{padding:.2em 1.2em .2em 0;text-align:left}\
    th{border-bottom:1px solid #bbb}h2{margin:1.4em 0 .2em}.passed{color:#1a7f37}.failed{color:#cf222e}";

/// A whole page. `body` is HTML already.
pub fn document(title: &str, body: &str) -> String {
    let title = escape(title);
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta name=viewport content='width=device-width'>\
         <title>{title}</title><style>{STYLE}</style><h1>{title}</h1>{body}</html>"
    )
}

pub fn swatch((red, green, blue): (u8, u8, u8), label: &str) -> String {
    format!("<span style='color:rgb({red},{green},{blue})'>●</span>&nbsp;{} &nbsp; ", escape(label))
}

pub fn table(head: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let head: String = head.iter().map(|cell| format!("<th>{cell}</th>")).collect();
    let rows: String = rows
        .map(|row| {
            format!(
                "<tr>{}</tr>",
                row.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect::<String>()
            )
        })
        .collect();
    format!("<table><tr>{head}</tr>{rows}</table>")
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
        .replace('\'', "&#39;")
}
