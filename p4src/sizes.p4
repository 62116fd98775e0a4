// The controller replaces these three sizes when it loads the pipeline.
const bit<32> FLOWS_SIZE = 1024;
const bit<32> ACL_SIZE = 1024;
const bit<32> PATHS_SIZE = 1024;

const bit<32> PORTS = 512;
const bit<9> CPU_PORT = 510;
const bit<32> DROP_REASONS = 5;
const int HITS_BITS = 32 * 48;
const int VLAN_DEPTH = 2;
const int IPV6_EXTENSION_DEPTH = 6;
