from torchhydro.cli import main

raise SystemExit(main())
