from misspec.cli.commands import main

main()
