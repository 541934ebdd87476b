fn main() -> std::process::ExitCode {
    coopcache::main()
}
