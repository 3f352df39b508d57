//! Reads a crate's source, and resolves each path in it to the file that defines the item.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::visit::{self, Visit};
use syn::{Item, ItemUse, Type, UseTree, Visibility};

/// The names that lead from the crate's root to a module.
pub type ModulePath = Vec<String>;

/// A path as the source writes it, such as `super::timer::Timer`.
type SourcePath = Vec<String>;

pub struct Crate(BTreeMap<ModulePath, Module>);

/// One file, without its test code.
#[derive(Default)]
struct Module {
    /// The target of each name that a `use` brings into scope.
    aliases: BTreeMap<String, SourcePath>,
    /// Every path that the code names or imports. A `pub use` alone does not count.
    paths: Vec<SourcePath>,
    /// The types that have an inherent `impl` here.
    implemented: Vec<SourcePath>,
}

impl Crate {
    pub fn read(root: &Path) -> Self {
        let mut krate = Self(BTreeMap::new());
        krate.read_module(Vec::new(), root, root.parent().unwrap());
        krate
    }

    /// Each pair of a module and a module whose item it names.
    pub fn imports(&self) -> impl Iterator<Item = (ModulePath, ModulePath)> {
        self.0.iter().flat_map(move |(name, module)| {
            let targets = module.paths.iter().map(|path| self.resolve(name, path));
            targets.flatten().map(|target| (name.clone(), target))
        })
    }

    /// Whether `module` adds methods to a type that its parent defines.
    pub fn continues_parent(&self, module: &[String]) -> bool {
        let parent = &module[..module.len() - 1];
        let mut types = self.0[module].implemented.iter();
        types.any(|path| self.resolve(module, path).as_deref() == Some(parent))
    }

    fn read_module(&mut self, name: ModulePath, file: &Path, folder: &Path) {
        let mut module = Module::default();
        let source = syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap();
        for item in source.items.iter().filter(|item| !is_test_code(item)) {
            match item {
                Item::Mod(child) if child.content.is_none() => {
                    let folder = folder.join(child.ident.to_string());
                    let files = [folder.with_extension("rs"), folder.join("mod.rs")];
                    let file = files.iter().find(|file| file.exists()).unwrap();
                    let name = [&name[..], &[child.ident.to_string()]].concat();
                    self.read_module(name, file, &folder);
                }
                Item::Use(import) => module.visit_item_use(import),
                _ => {
                    module.visit_item(item);
                    // The tokens, unlike the syntax tree, include the arguments of macros.
                    collect_paths(item.to_token_stream(), &mut module.paths);
                }
            }
        }
        self.0.insert(name, module);
    }

    /// The module that defines the item at `path`. `None` if the path ends at a module.
    fn resolve(&self, module: &[String], path: &[String]) -> Option<ModulePath> {
        let (first, rest) = path.split_first()?;
        let child = [module, &path[..1]].concat();
        match first.as_str() {
            "crate" => self.resolve(&[], rest),
            "self" => self.resolve(module, rest),
            "super" => self.resolve(module.split_last()?.1, rest),
            _ if !rest.is_empty() && self.0.contains_key(&child) => self.resolve(&child, rest),
            _ => match self.0[module].aliases.get(first) {
                Some(target) if target[0] != *first || self.0.contains_key(&child) => {
                    self.resolve(module, &[target, rest].concat())
                }
                _ if self.0.contains_key(&child) => None,
                _ => Some(module.to_vec()),
            },
        }
    }
}

impl Module {
    fn add_import(&mut self, prefix: &[String], tree: &UseTree, is_reexport: bool) {
        let extend = |name: String| [prefix, &[name]].concat();
        let (alias, target) = match tree {
            UseTree::Path(path) => {
                return self.add_import(&extend(path.ident.to_string()), &path.tree, is_reexport);
            }
            UseTree::Group(group) => {
                let trees = group.items.iter();
                return trees.for_each(|tree| self.add_import(prefix, tree, is_reexport));
            }
            UseTree::Name(name) if name.ident == "self" => {
                (prefix[prefix.len() - 1].clone(), prefix.to_vec())
            }
            UseTree::Name(name) => (name.ident.to_string(), extend(name.ident.to_string())),
            UseTree::Rename(name) => (name.rename.to_string(), extend(name.ident.to_string())),
            UseTree::Glob(_) => {
                return self
                    .paths
                    .extend((!is_reexport).then(|| extend("*".into())));
            }
        };
        if !is_reexport {
            self.paths.push(target.clone());
        }
        self.aliases.insert(alias, target);
    }
}

impl Visit<'_> for Module {
    fn visit_item_use(&mut self, import: &ItemUse) {
        let is_reexport = !matches!(import.vis, Visibility::Inherited);
        self.add_import(&[], &import.tree, is_reexport);
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        if let (None, Type::Path(name)) = (&block.trait_, &*block.self_ty) {
            let segments = name.path.segments.iter();
            self.implemented
                .push(segments.map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_item_impl(self, block);
    }
}

fn is_test_code(item: &Item) -> bool {
    let text = item.to_token_stream().to_string();
    let attributes = text.split(['{', ';']).next().unwrap();
    attributes.contains("# [cfg (test)]")
}

/// Adds each run of names joined by `::` to `paths`.
fn collect_paths(tokens: TokenStream, paths: &mut Vec<SourcePath>) {
    let mut colons = 0;
    for token in tokens {
        match &token {
            TokenTree::Ident(name) if colons == 2 => {
                paths.last_mut().unwrap().push(name.to_string());
            }
            TokenTree::Ident(name) => paths.push(vec![name.to_string()]),
            TokenTree::Group(group) => collect_paths(group.stream(), paths),
            TokenTree::Punct(_) | TokenTree::Literal(_) => {}
        }
        colons = match token {
            TokenTree::Punct(mark) if mark.as_char() == ':' => colons + 1,
            _ => 0,
        };
    }
}
