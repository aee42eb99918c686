#pragma once

#include <atomic>

#include "io/base/unique_fd.h"
#include "server/net/event_loop.h"
#include "server/net/transport.h"

namespace diskport {

// A connected TCP or Unix socket.
class Socket final : public Transport, public PipeSender {
 public:
  // The stream starts with `unread`, which an earlier owner of the socket has received.
  Socket(EventLoop& loop, UniqueFd fd, std::string unread = "");
  ~Socket() override;

  Task<size_t> receive_some(Bytes into) override;
  Task<> send(std::span<iovec> fragments, More more) override;
  PipeSender* pipe_sender() override { return this; }
  Task<> send_from(Pipe& pipe, uint64_t length) override;
  void abort() override;
  bool is_aborted() const override { return is_aborted_; }
  void interrupt_receiving() override;
  bool has_hung_up() const override;
  uint64_t bytes_taken() const override { return bytes_taken_; }
  uint64_t bytes_arrived() const override;

  // Returns what is left of that start.
  const std::string& unread() const { return unread_; }
  // Ends the incoming stream after the data that has arrived so far.
  void stop_receiving();
  // Ends the outgoing stream after the data that has been sent so far.
  void stop_sending();
  // Returns how many of the bytes sent would be lost if the connection were reset now. That is
  // always 0 for a Unix socket.
  uint64_t unacknowledged_bytes() const;
  // Lets a Unix socket's send buffer hold several large replies. TCP sizes its buffer itself.
  void enlarge_buffer();

 private:
  Task<> wait_for_room(int error);

  struct State;
  std::unique_ptr<State> state_;
  std::string unread_;
  std::atomic<uint64_t> unread_size_;
  bool is_aborted_ = false;
  std::atomic<uint64_t> bytes_taken_ = 0;
};

}  // namespace diskport
