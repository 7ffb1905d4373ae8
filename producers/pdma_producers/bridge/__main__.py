from pdma_producers.bridge.cli import main

main()
