//! The order of Debian's package versions, as `deb-version(7)` gives it.

use std::cmp::Ordering;

pub fn compare(one: &str, other: &str) -> Ordering {
    let parts = split(one).into_iter().zip(split(other));
    parts.fold(Ordering::Equal, |order, (one, other)| order.then_with(|| compare_part(one, other)))
}

pub fn is_newer(one: &str, other: &str) -> bool {
    compare(one, other).is_gt()
}

/// The epoch, the upstream version and the revision.
fn split(version: &str) -> [&str; 3] {
    let (epoch, rest) = version.split_once(':').unwrap_or(("", version));
    let (upstream, revision) = rest.rsplit_once('-').unwrap_or((rest, ""));
    [epoch, upstream, revision]
}

fn compare_part(mut one: &str, mut other: &str) -> Ordering {
    while !(one.is_empty() && other.is_empty()) {
        let order = next_run(&mut one).cmp(&next_run(&mut other));
        if order.is_ne() {
            return order;
        }
    }
    Ordering::Equal
}

/// Takes the letters and then the number off the front, in a form that sorts.
fn next_run<'a>(part: &mut &'a str) -> (Vec<i32>, usize, &'a str) {
    let rest = part.trim_start_matches(|letter: char| !letter.is_ascii_digit());
    let weights = part[..part.len() - rest.len()].bytes().map(|byte| match byte {
        b'~' => -1,
        _ if byte.is_ascii_alphabetic() => i32::from(byte),
        _ => i32::from(byte) + 256,
    });
    // The end of the letters sorts after a tilde, and before everything else.
    let weights = weights.chain([0]).collect();
    *part = rest.trim_start_matches(|letter: char| letter.is_ascii_digit());
    let number = rest[..rest.len() - part.len()].trim_start_matches('0');
    (weights, number.len(), number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_sort_as_in_dpkg() {
        let rising = "1.0~~ 1.0~rc1 1.0 1.0-1~bpo1 1.0-1 1.0-1+deb12u9 1.0-1+deb12u10 1.0a 1.0+b \
            1.0.1 1.10 99999999999999999999999 1:0.1";
        let rising = Vec::from_iter(rising.split(' ').enumerate());
        for ((rank, one), (other_rank, other)) in
            rising.iter().flat_map(|one| rising.iter().map(move |other| (one, other)))
        {
            assert_eq!(compare(one, other), rank.cmp(other_rank), "{one} against {other}");
        }
        assert!(compare("0:1.01-0", "1.1").is_eq());
    }
}
