//! Returns freed memory to the operating system.

/// Asks glibc to release its free memory. It would otherwise keep the tens of megabytes that a
/// transfer's buffers took.
#[allow(unsafe_code, reason = "neither std nor rustix offers this call")]
pub fn trim() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            // The call is safe because it takes no pointer, and locks each arena itself.
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
