//! Applies a new list of links as a transaction: if one link fails to open, all changes are undone.

use std::io;

use super::{LinkSettings, Links};
use crate::context::Context;

/// An entry of the undo log.
enum Step {
    /// The link at this index was opened.
    Opened(usize),
    /// A link with these settings was closed.
    Closed(LinkSettings),
}

fn is_address_in_use(error: &anyhow::Error) -> bool {
    let mut causes = error
        .chain()
        .filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::AddrInUse)
}

impl Links {
    /// Opens and closes links to match `wanted`. A link keeps running if its settings are
    /// unchanged, or if only its impairments (`loss=`, `delay=` and so on) have changed.
    pub fn reload(&mut self, cx: &mut Context, wanted: &[LinkSettings]) -> anyhow::Result<()> {
        let mut unwanted: Vec<_> = self.links.iter().map(|(index, _)| index).collect();
        let (mut new, mut kept) = (Vec::new(), Vec::new());
        for settings in wanted {
            match unwanted.iter().position(|&index| {
                settings.differs_only_in_impairments(&self.links[index].settings)
            }) {
                Some(same) => kept.push((unwanted.remove(same), settings)),
                None => new.push(settings),
            }
        }
        let mut steps = Vec::new();
        if let Err(error) = self.open_all(cx, new, &mut unwanted, &mut steps) {
            steps.into_iter().rev().for_each(|step| self.undo(cx, step));
            return Err(error);
        }
        for index in unwanted {
            log::info!("{} is removed", self.close(cx, index));
        }
        for (index, settings) in kept {
            let link = &mut self.links[index];
            let old = std::mem::replace(&mut link.settings, settings.clone());
            if old.impairments != settings.impairments {
                link.impair(&mut cx.stack);
                link.log_impairments();
            }
        }
        for step in steps {
            if let Step::Opened(index) = step {
                self.log_link_status(&cx.stack, index);
            }
        }
        Ok(())
    }

    /// Opens the `new` links. `unwanted` has the indices of the running links that are no longer
    /// configured. Any of those that conflicts with a new link is closed, and removed from the
    /// list. Records each change in `steps`.
    fn open_all(
        &mut self,
        cx: &mut Context,
        mut new: Vec<&LinkSettings>,
        unwanted: &mut Vec<usize>,
        steps: &mut Vec<Step>,
    ) -> anyhow::Result<()> {
        // Look for predictable errors first, before any running link is closed.
        for settings in &new {
            let replaced = self.find_replaced(unwanted, settings);
            // If the replaced link created its device, closing the link deletes that device, so the
            // new link will create its own.
            let gets_new_device =
                replaced.is_some_and(|old| self.links[unwanted[old]].driver.has_created_device());
            settings
                .config
                .check(gets_new_device)
                .map_err(|error| settings.with_origin_context(error))?;
        }
        // A link that replaces one with the same target can open only after the old one is closed,
        // which interrupts traffic. So handle such links last, after the others have succeeded.
        new.sort_by_key(|settings| self.find_replaced(unwanted, settings).is_some());
        for settings in new {
            if let Some(old) = self.find_replaced(unwanted, settings) {
                steps.push(Step::Closed(self.close(cx, unwanted.remove(old))));
            }
            let mut opened = self.open(cx, settings.clone());
            // A listening link that moves to another address may conflict with its own old socket,
            // if the port is the same and one address is the wildcard. Close the unwanted links of
            // the same kind as the new link, and retry.
            if opened.as_ref().is_err_and(is_address_in_use) {
                let is_same_kind =
                    |&mut index: &mut usize| self.links[index].settings.kind == settings.kind;
                for old in Vec::from_iter(unwanted.extract_if(.., is_same_kind)) {
                    steps.push(Step::Closed(self.close(cx, old)));
                }
                opened = self.open(cx, settings.clone());
            }
            steps.push(Step::Opened(opened?));
        }
        Ok(())
    }

    /// The position in `unwanted` of the link that has the same target (the device or address after
    /// `KIND:`) as `new`.
    fn find_replaced(&self, unwanted: &[usize], new: &LinkSettings) -> Option<usize> {
        (unwanted.iter()).position(|&index| self.links[index].settings.target == new.target)
    }

    fn undo(&mut self, cx: &mut Context, step: Step) {
        match step {
            Step::Opened(index) => drop(self.discard(cx, index)),
            Step::Closed(settings) => {
                if let Err(error) = self.open(cx, settings) {
                    log::error!("cannot restore a link after the failed reload: {error:#}");
                }
            }
        }
    }
}
