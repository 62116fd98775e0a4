// The controller replaces these three sizes when it loads the pipeline.
const bit<32> FLOWS_SIZE = 1024;
const bit<32> ACL_SIZE = 1024;
const bit<32> PATHS_SIZE = 1024;

const bit<32> PORTS = 512;
const bit<9> CPU_PORT = 510;
const bit<32> DROP_REASONS = 6; // This is the number of values of `Drop`.
const int HITS_BITS = 32 * 48; // A READ_HITS packet-out has room for 32 times of 48 bits.
const int VLAN_DEPTH = 2;
const int IPV6_EXTENSION_DEPTH = 6;
