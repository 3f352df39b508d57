//! Reads the parts of an ELF file that show what kind of program it is.

use elf::ElfBytes;
use elf::abi::PT_INTERP;
use elf::endian::AnyEndian;

/// A parsed ELF file.
pub struct Elf<'a>(pub ElfBytes<'a, AnyEndian>);

impl<'a> Elf<'a> {
    pub fn parse(file: &'a [u8]) -> Option<Self> {
        ElfBytes::minimal_parse(file).ok().map(Self)
    }

    /// The contents of a section, or an empty slice if there is no such section.
    pub fn section(&self, name: &str) -> &'a [u8] {
        let header = self.0.section_header_by_name(name).ok().flatten();
        (header.and_then(|header| self.0.section_data(&header).ok())).map_or(&[], |(data, _)| data)
    }

    /// The path of the dynamic loader, or `None` if the file names none, as in a static program.
    pub fn loader(&self) -> Option<&'a [u8]> {
        let mut segments = self.0.segments()?.iter();
        let loader = segments.find(|segment| segment.p_type == PT_INTERP)?;
        self.0.segment_data(&loader).ok()
    }

    pub fn is_go(&self) -> bool {
        !self.section(".go.buildinfo").is_empty()
    }

    /// Whether the name of a shared library or dynamic symbol contains `text`.
    pub fn imports(&self, text: &str) -> bool {
        // The names are separated by NULs, so a `text` that ends with a NUL matches only a name's
        // end.
        contains(self.section(".dynstr"), text)
    }
}

pub fn contains(bytes: &[u8], pattern: impl AsRef<[u8]>) -> bool {
    memchr::memmem::find(bytes, pattern.as_ref()).is_some()
}
