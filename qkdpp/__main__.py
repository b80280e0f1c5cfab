from qkdpp.cli.main import main

main()
