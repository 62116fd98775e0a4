control NoChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply { }
}

// The pipeline itself rewrites nothing that a checksum covers, but an extension may change the IPv4
// header.
control UpdateChecksum(inout headers_t hdr, inout metadata_t meta) {
    apply {
#ifdef EXTENSION
        update_checksum(
            hdr.ipv4.isValid(),
            { hdr.ipv4.version, hdr.ipv4.ihl, hdr.ipv4.diffserv, hdr.ipv4.total_len,
              hdr.ipv4.identification, hdr.ipv4.flags, hdr.ipv4.frag_offset, hdr.ipv4.ttl,
              hdr.ipv4.protocol, hdr.ipv4.src_addr, hdr.ipv4.dst_addr, hdr.ipv4_options.options },
            hdr.ipv4.hdr_checksum, HashAlgorithm.csum16);
#endif
    }
}
