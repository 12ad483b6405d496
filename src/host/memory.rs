//! Handing freed memory back to the system.

/// glibc keeps what a transfer's buffers took, tens of megabytes, until it is asked for it.
#[allow(unsafe_code, reason = "neither std nor rustix offers this call")]
pub fn give_back() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            // It takes no pointer, and locks each arena itself.
            safe fn malloc_trim(pad: usize) -> std::ffi::c_int;
        }
        malloc_trim(0);
    }
}
