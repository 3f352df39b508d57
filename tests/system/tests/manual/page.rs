//! Parses a Markdown file into the sections, code blocks, links and tables that the tests check.

use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::support::checkout;

pub struct Page {
    pub path: PathBuf,
    pub text: String,
    pub sections: Vec<Section>,
}

/// The content between one heading, of any level, and the next.
#[derive(Default)]
pub struct Section {
    pub anchor: String,
    pub blocks: Vec<Block>,
    pub links: Vec<Link>,
    /// The cells of each table, by row. The header row is first.
    pub tables: Vec<Vec<Vec<Inline>>>,
    /// All inline code in the section.
    pub spans: Vec<String>,
}

pub struct Block {
    pub language: String,
    /// The text of the HTML comment directly above the block.
    pub directive: Option<String>,
    pub text: String,
}

impl Block {
    /// The file that the block quotes, if its directive is `from FILE`.
    pub fn source(&self) -> Option<PathBuf> {
        Some(checkout().join(self.directive.as_ref()?.strip_prefix("from ")?))
    }
}

pub struct Link {
    pub target: String,
    pub title: String,
    pub label: Inline,
}

#[derive(Default)]
pub struct Inline {
    pub text: String,
    /// The inline code within `text`.
    pub spans: Vec<String>,
}

impl Page {
    pub fn read(path: &Path) -> Self {
        let text = fs::read_to_string(path).unwrap();
        let events = Vec::from_iter(Parser::new_ext(&text, Options::ENABLE_TABLES));
        let mut sections = vec![Section::default()];
        for (index, event) in events.iter().enumerate() {
            let section = sections.last_mut().unwrap();
            let inside = |tag: &Tag| Inline::until(tag.to_end(), &events[index..]);
            match event {
                Event::Start(tag @ Tag::Heading { .. }) => sections.push(Section {
                    anchor: anchor(&inside(tag).text),
                    ..Section::default()
                }),
                Event::Start(tag @ Tag::CodeBlock(kind)) => section.blocks.push(Block {
                    language: match kind {
                        CodeBlockKind::Fenced(language) => language.to_string(),
                        CodeBlockKind::Indented => String::new(),
                    },
                    directive: last_comment(&events[..index]),
                    text: inside(tag).text,
                }),
                Event::Start(
                    tag @ (Tag::Link {
                        dest_url, title, ..
                    }
                    | Tag::Image {
                        dest_url, title, ..
                    }),
                ) => section.links.push(Link {
                    target: dest_url.to_string(),
                    title: title.to_string(),
                    label: inside(tag),
                }),
                Event::Start(Tag::Table(_)) => section.tables.push(Vec::new()),
                Event::Start(Tag::TableHead | Tag::TableRow) => {
                    section.tables.last_mut().unwrap().push(Vec::new());
                }
                Event::Start(tag @ Tag::TableCell) => {
                    let table = section.tables.last_mut().unwrap();
                    table.last_mut().unwrap().push(inside(tag));
                }
                Event::Code(span) => section.spans.push(span.to_string()),
                _ => {}
            }
        }
        Self {
            path: path.into(),
            text,
            sections,
        }
    }

    /// The page's path, relative to the root of the repository.
    pub fn name(&self) -> String {
        let name = self.path.strip_prefix(checkout()).unwrap();
        name.display().to_string()
    }

    /// The file that a link on this page leads to, if it exists, and the anchor in it.
    pub fn follow<'a>(&self, target: &'a str) -> (Option<PathBuf>, Option<&'a str>) {
        let mut parts = target.splitn(2, '#');
        let file = match parts.next() {
            None | Some("") => self.path.clone(),
            Some(file) => self.path.with_file_name(file),
        };
        (file.canonicalize().ok(), parts.next())
    }
}

/// The section that has `anchor` in `file`.
pub fn find<'a>(pages: &'a [Page], file: &Path, anchor: &str) -> Option<(&'a Page, &'a Section)> {
    let page = (pages.iter()).find(|page| page.path.canonicalize().unwrap() == file)?;
    let section = page.sections.iter().find(|it| it.anchor == anchor)?;
    Some((page, section))
}

impl Inline {
    fn until(end: TagEnd, events: &[Event]) -> Self {
        let mut inline = Self::default();
        for event in events.iter().take_while(|it| **it != Event::End(end)) {
            if let Event::Text(text) | Event::Code(text) = event {
                inline.text.push_str(text);
            }
            if let Event::Code(span) = event {
                inline.spans.push(span.to_string());
            }
        }
        inline
    }
}

fn last_comment(events: &[Event]) -> Option<String> {
    let [.., Event::Html(html), Event::End(TagEnd::HtmlBlock)] = events else {
        return None;
    };
    let words = html.trim().strip_prefix("<!--")?.strip_suffix("-->")?;
    Some(words.trim().into())
}

/// The anchor that GitHub generates for a heading.
fn anchor(heading: &str) -> String {
    let dashed = heading.to_lowercase().replace(' ', "-");
    dashed.replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
}
