#pragma once

namespace diskport {

// Sets the process up as a server: it raises the limit on descriptors, ignores SIGPIPE and SIGXFSZ,
// and tunes malloc.
// REQUIRES: no file has been opened yet.
void prepare_process();

}  // namespace diskport
