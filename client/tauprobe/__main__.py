from tauprobe.cli import main

main()
