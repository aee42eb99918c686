#pragma once

#include <sys/uio.h>

#include <cerrno>

#include "io/async/task.h"
#include "io/base/bytes.h"
#include "io/file/pipe.h"

namespace diskport {

// Sends what a pipe holds without copying it.
class PipeSender {
 public:
  virtual ~PipeSender() = default;

  // REQUIRES: the pipe holds at least `length` bytes.
  virtual Task<> send_from(Pipe& pipe, uint64_t length) = 0;
};

// A byte stream to one client, used by the tasks of one event loop. One task may receive while
// another sends. Failures throw Error.
class Transport {
 public:
  // Whether more data is about to follow, so that a short packet is not worth sending yet.
  enum class More : uint8_t { kNo, kYes };

  virtual ~Transport() = default;

  // Returns 0 at the end of the stream.
  virtual Task<size_t> receive_some(Bytes into) = 0;
  // Sends all the bytes. It may modify the entries of `fragments`.
  virtual Task<> send(std::span<iovec> fragments, More more) = 0;
  // Returns null if bytes have to pass through memory, as they do with TLS.
  virtual PipeSender* pipe_sender() { return nullptr; }
  // Shuts down both directions. Pending operations fail or see the end of the stream.
  virtual void abort() = 0;
  virtual bool is_aborted() const = 0;
  // Has receive_some() return 0 from now on, and leaves the connection as it is.
  virtual void interrupt_receiving() { abort(); }
  // Whether the client has closed or reset the connection. What it sent before may still be unread.
  virtual bool has_hung_up() const = 0;

  // These two count the bytes on the wire. If bytes_arrived() was once at least what bytes_taken()
  // is later, then the client had by then sent all that has been received.
  virtual uint64_t bytes_taken() const = 0;
  // Thread-safe.
  virtual uint64_t bytes_arrived() const = 0;

  // Fills `into`. Returns false if the stream ends before the first byte, and fails if it ends
  // later.
  Task<bool> try_receive(Bytes into);
  // Fills `into`, or fails if the stream ends first.
  Task<> receive(Bytes into);
  Task<> send_bytes(ConstBytes bytes);
};

// Returns whether an errno value means only that the client has disconnected.
inline bool is_ordinary_departure(int error) { return error == ECONNRESET || error == EPIPE; }

inline iovec as_iovec(ConstBytes bytes) {
  // NOLINTNEXTLINE(cppcoreguidelines-pro-type-const-cast): iovec serves both directions
  return {const_cast<uint8_t*>(bytes.data()), bytes.size()};
}

}  // namespace diskport
