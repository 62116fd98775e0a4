from flowbed.cli import main

main()
