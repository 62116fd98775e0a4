"""When each request is served: admission, the fair queue and throttling."""
