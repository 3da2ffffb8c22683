fn main() -> std::process::ExitCode {
    regcam_ids::main()
}
