from hashpost.cli import main

main()
