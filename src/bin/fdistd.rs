fn main() -> std::process::ExitCode {
    fdist::fdistd_main()
}
