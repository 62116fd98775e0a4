description: >-
  A k = 4 fat tree with no traffic. Send your own from the Mininet prompt, with `flowbed run
  fat-tree --cli`.
topology: fattree,4
duration_s: 3600
