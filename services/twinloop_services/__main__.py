from twinloop_services.cli import main

main()
