from compartments.cli.main import main

main()
