//! Medians and quantiles.

use std::cmp::Ordering;

/// The middle value, or the greater of the two in the middle.
pub fn median<T: PartialOrd>(values: impl IntoIterator<Item = T>) -> Option<T> {
    quantile(values, 0.5)
}

/// The value below which this share of the values lie. Those that are not a number are left out.
pub fn quantile<T: PartialOrd>(values: impl IntoIterator<Item = T>, share: f64) -> Option<T> {
    let mut values: Vec<_> = values.into_iter().filter(|it| it.partial_cmp(it).is_some()).collect();
    let index = ((share * values.len() as f64) as usize).min(values.len().checked_sub(1)?);
    values.select_nth_unstable_by(index, |a, b| a.partial_cmp(b).unwrap_or(Ordering::Equal));
    Some(values.swap_remove(index))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_is_one_of_the_numbers() {
        assert_eq!(median([4, 1, 3, 2]), Some(3));
        assert_eq!(median([f64::NAN, 2.0, f64::NAN]), Some(2.0));
        assert_eq!(median([f64::NAN]), None);
        assert_eq!(
            [0.0, 0.25, 1.0].map(|share| quantile([4, 1, 3, 2], share)),
            [1, 2, 4].map(Some)
        );
    }
}
