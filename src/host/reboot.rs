//! Whether a system has installed something that takes effect only after a reboot.

use std::{fs, path::Path};

/// Why the system under `root` needs a reboot, or `None` if it needs none.
///
/// Debian does not always write `/run/reboot-required`, so the running kernel is also compared with
/// the installed ones of its flavour.
pub fn needed(root: &Path) -> Option<String> {
    let flag = || root.join("run/reboot-required").exists().then(|| "a package asks for it".into());
    newer_kernel(root).map(|kernel| format!("kernel {kernel} is not running yet")).or_else(flag)
}

fn newer_kernel(root: &Path) -> Option<String> {
    let running = fs::read_to_string(root.join("proc/sys/kernel/osrelease")).ok()?;
    let (numbers, flavour) = split(running.trim());
    let files = fs::read_dir(root.join("boot")).ok()?.flatten();
    let kernels = files
        .filter_map(|file| Some(file.file_name().to_str()?.strip_prefix("vmlinuz-")?.to_owned()));
    let is_newer = |kernel: &String| split(kernel).1 == flavour && split(kernel).0 > numbers;
    kernels.filter(is_newer).max_by_key(|kernel| split(kernel).0)
}

/// Splits `6.1.0-18-cloud-amd64` into its numbers and its flavour, `cloud-amd64`.
fn split(release: &str) -> (Vec<u64>, &str) {
    let mut dashes = release.match_indices('-').map(|(at, _)| at);
    let flavour = dashes.find(|at| release[at + 1..].starts_with(char::is_alphabetic));
    let (version, flavour) = release.split_at(flavour.unwrap_or(release.len()));
    let numbers = version.split(|letter: char| !letter.is_ascii_digit());
    (numbers.filter_map(|number| number.parse().ok()).collect(), flavour)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn needed_with(running: &str, files: &[&str]) -> Option<String> {
        let root = tempfile::tempdir().unwrap();
        for file in files.iter().chain(&["proc/sys/kernel/osrelease"]) {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{running}\n")).unwrap();
        }
        needed(root.path())
    }

    #[test]
    fn a_newer_kernel_of_the_same_flavour_or_the_flag_needs_a_reboot() {
        let kernels = ["boot/vmlinuz-6.1.0-9-amd64", "boot/vmlinuz-6.1.0-18-amd64"];
        let reason = needed_with("6.1.0-9-amd64", &kernels).unwrap();
        assert_eq!(reason, "kernel 6.1.0-18-amd64 is not running yet");
        assert_eq!(needed_with("6.1.0-18-amd64", &kernels), None);
        assert_eq!(needed_with("6.1.0-9-rt-amd64", &kernels), None);
        assert!(needed_with("6.12.9+deb13-amd64", &["boot/vmlinuz-6.12.38+deb13-amd64"]).is_some());
        assert!(needed_with("6.8.0-31-generic", &["run/reboot-required"]).is_some());
        assert_eq!(needed_with("6.8.0-31-generic", &[]), None);
    }
}
