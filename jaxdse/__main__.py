from jaxdse.cli import main

main()
