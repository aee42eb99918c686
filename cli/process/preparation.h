#pragma once

namespace diskport {

// Settings of the process that suit a server: many descriptors, and no death by SIGPIPE or SIGXFSZ.
void prepare_process();

}  // namespace diskport
