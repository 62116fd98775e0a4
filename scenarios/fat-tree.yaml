description: The k = 4 fat tree with no traffic of its own, for `flowbed run fat-tree --cli`.
topology: fattree,4
duration_s: 3600
