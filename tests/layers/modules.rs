//! Reads a crate's modules, with the names that each defines, imports and mentions.
//!
//! Items under `#[cfg(test)]` are left out, because the rules do not apply to tests.

use std::collections::{BTreeMap, BTreeSet};

use crate::tokens::{Token, tokenize};

/// The keywords that are followed by the name of a new item.
const ITEM_KEYWORDS: [&str; 7] = ["const", "enum", "fn", "static", "struct", "trait", "type"];

/// The segments of a path, such as `["store", "spool"]`. The crate's root module has none.
pub type Segments = Vec<String>;

/// The text of each file, by its path below `src`.
pub type Sources = BTreeMap<String, String>;

pub type Modules = BTreeMap<Segments, Module>;

#[derive(Default)]
pub struct Module {
    pub file: String,
    /// The names of the items that it defines, apart from modules.
    pub items: BTreeSet<String>,
    /// The path behind each name that a `use` brings in.
    pub imports: BTreeMap<String, Segments>,
    /// The paths before the `*` of its glob imports.
    pub globs: Vec<Segments>,
    /// Every path and single word in its code, with its line. Imports are included.
    pub mentions: Vec<(Segments, usize)>,
}

/// Reads `lib.rs`, and every module that can be reached from it.
pub fn read(sources: &Sources) -> Modules {
    let mut modules = Modules::new();
    read_file(sources, Vec::new(), &mut modules);
    modules
}

fn read_file(sources: &Sources, path: Segments, modules: &mut Modules) {
    let stem = if path.is_empty() { "lib".to_owned() } else { path.join("/") };
    let (file, text) = [format!("{stem}.rs"), format!("{stem}/mod.rs")]
        .iter()
        .find_map(|file| sources.get_key_value(file))
        .unwrap_or_else(|| panic!("the module {stem} has no file"));
    Parser { sources, file, tokens: &tokenize(text) }.module(path, modules);
}

struct Parser<'a> {
    sources: &'a Sources,
    file: &'a str,
    /// The tokens that have not been read yet.
    tokens: &'a [Token<'a>],
}

impl<'a> Parser<'a> {
    /// Reads up to the end of the file, or past the brace that closes an inline module.
    fn module(&mut self, path: Segments, modules: &mut Modules) {
        let mut module = Module { file: self.file.to_owned(), ..Module::default() };
        let mut depth = 0;
        loop {
            if self.eat(&["#", "[", "cfg", "(", "test", ")", "]"]) {
                self.skip_item();
                continue;
            }
            let Some(token) = self.next() else { break };
            match token.text {
                "{" => depth += 1,
                "}" if depth == 0 => break,
                "}" => depth -= 1,
                "mod" => self.child_module(&path, modules),
                // In a return type, `use<…>` lists captured parameters and imports nothing.
                "use" if self.peek() != "<" => self.use_tree(Vec::new(), &mut module),
                keyword if depth == 0 && ITEM_KEYWORDS.contains(&keyword) => {
                    module.items.insert(self.peek().to_owned());
                }
                _ if token.is_word() => module.mentions.push((self.path(token), token.line)),
                _ => {}
            }
        }
        modules.insert(path, module);
    }

    fn child_module(&mut self, parent: &[String], modules: &mut Modules) {
        let name = self.next().expect("a name after `mod`").text;
        let path = [parent, &[name.to_owned()]].concat();
        if self.eat(&["{"]) {
            self.module(path, modules);
        } else {
            read_file(self.sources, path, modules);
        }
    }

    /// Reads what follows `use`, or one entry of a group whose common start is `path`.
    fn use_tree(&mut self, mut path: Segments, module: &mut Module) {
        self.eat(&["::"]);
        let token = self.next().expect("a path after `use`");
        match token.text {
            "{" => {
                while !self.eat(&["}"]) {
                    self.use_tree(path.clone(), module);
                    self.eat(&[","]);
                }
                return;
            }
            "*" => module.globs.push(path.clone()),
            segment => {
                // In `a::{self}`, the import is `a` itself.
                if segment != "self" || path.is_empty() {
                    path.push(segment.to_owned());
                }
                if self.peek() == "::" {
                    return self.use_tree(path, module);
                }
                let name = match self.eat(&["as"]) {
                    true => self.next().expect("a name after `as`").text.to_owned(),
                    false => path[path.len() - 1].clone(),
                };
                module.imports.insert(name, path.clone());
            }
        }
        if token.text == "*" {
            path.push("*".to_owned());
        }
        module.mentions.push((path, token.line));
    }

    /// Reads the rest of a path in an expression or a type.
    fn path(&mut self, first: Token) -> Segments {
        let mut path = vec![first.text.to_owned()];
        while let [separator, segment, rest @ ..] = self.tokens
            && separator.text == "::"
            && segment.is_word()
        {
            path.push(segment.text.to_owned());
            self.tokens = rest;
        }
        path
    }

    /// Skips the item, field or statement that an attribute applies to.
    fn skip_item(&mut self) {
        let (mut depth, mut is_item) = (0, false);
        // The last field of a struct may end at the struct's own brace, which must not be read.
        while !(depth == 0 && self.peek() == "}")
            && let Some(token) = self.next()
        {
            match token.text {
                "(" | "[" | "{" => depth += 1,
                "}" if depth == 1 => return,
                ")" | "]" | "}" => depth -= 1,
                ";" if depth == 0 => return,
                // A comma ends a field, but in an item it only separates generic parameters.
                "," if depth == 0 && !is_item => return,
                word => is_item |= word == "impl" || ITEM_KEYWORDS.contains(&word),
            }
        }
    }

    fn peek(&self) -> &'a str {
        self.tokens.first().map_or("", |token| token.text)
    }

    fn next(&mut self) -> Option<Token<'a>> {
        self.tokens.split_off_first().copied()
    }

    /// Reads these tokens if they come next, and returns whether they did.
    fn eat(&mut self, texts: &[&str]) -> bool {
        let found = self.tokens.iter().take(texts.len()).map(|token| &token.text).eq(texts);
        if found {
            self.tokens = &self.tokens[texts.len()..];
        }
        found
    }
}
