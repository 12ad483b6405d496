//! Giving a daemon a wrong wall clock.

use std::{path::Path, process::Command, sync::LazyLock};

use super::{Env, finish};

/// The environment in which a process's wall clock is ahead by so many seconds.
pub fn shifted_clock(seconds: i64) -> Env {
    static LIBRARY: LazyLock<String> = LazyLock::new(|| {
        // Each test program builds its own copy, so that two of them can run at once.
        let library =
            concat!(env!("CARGO_TARGET_TMPDIR"), "/", env!("CARGO_CRATE_NAME"), "_shift_clock.so");
        let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/e2e/support/shift_clock.c");
        let built =
            finish(Command::new("cc").args(["-shared", "-fPIC", "-o", library]).arg(source));
        assert!(built.status.success(), "{built:?}");
        library.to_owned()
    });
    vec![("LD_PRELOAD".into(), LIBRARY.clone()), ("SHIFT_CLOCK".into(), seconds.to_string())]
}

/// The environment in which a process's wall clock shows this hour of the local day.
pub fn clock_at_hour(hour: i8) -> Env {
    let now = jiff::tz::TimeZone::system().to_datetime(jiff::Timestamp::now());
    shifted_clock(i64::from(hour - now.hour()) * 3600)
}
