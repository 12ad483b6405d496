//! Reads the table of layers from `docs/architecture.md`.

const HEADER: &str = "| layer | module |";

/// The top-level modules from the top of the table to its bottom, each with its layer.
pub struct Table(Vec<(String, String)>);

impl Table {
    pub fn parse(document: &str) -> Self {
        let lines = document.lines().skip_while(|line| !line.starts_with(HEADER)).skip(2);
        let (mut entries, mut layer) = (Vec::new(), "");
        for line in lines.take_while(|line| line.starts_with('|')) {
            let cells: Vec<_> = line.split('|').map(str::trim).collect();
            // Only the first row of a layer names it.
            if !cells[1].is_empty() {
                layer = cells[1];
            }
            let modules = cells[2].split('`').skip(1).step_by(2);
            // A name with a slash is the folder of another crate, which cannot import this one.
            for module in modules.filter(|module| !module.contains('/')) {
                entries.push((module.to_owned(), layer.to_owned()));
            }
        }
        Self(entries)
    }

    pub fn modules(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(module, _)| module.as_str())
    }

    pub fn position(&self, module: &str) -> Option<usize> {
        self.modules().position(|listed| listed == module)
    }

    pub fn layer(&self, module: &str) -> Option<&str> {
        Some(&self.0[self.position(module)?].1)
    }

    pub fn has_layer(&self, layer: &str) -> bool {
        self.0.iter().any(|(_, listed)| listed == layer)
    }
}
