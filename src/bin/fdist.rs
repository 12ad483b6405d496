fn main() -> std::process::ExitCode {
    fdist::fdist_main()
}
