#pragma once

#include <list>

#include "io/base/c_handle.h"
#include "io/remote/client_loop.h"
#include "io/remote/nbd/libnbd_functions.h"
#include "io/remote/nbd/upstream_command.h"
#include "io/remote/remote_options.h"

namespace diskport {

// One connection to an NBD server, through libnbd. Once it is lost, it stays so.
// REQUIRES: it is used on the thread of one ClientLoop, which calls drive().
class UpstreamConnection {
 public:
  explicit UpstreamConnection(const RemoteOptions& options) : options_(options) {}
  UpstreamConnection(const UpstreamConnection&) = delete;
  UpstreamConnection& operator=(const UpstreamConnection&) = delete;
  ~UpstreamConnection();

  // These throw TransientFailure if the connection is lost before they end.
  Task<UpstreamExport> connect(const std::string& uri, NamedBy named_by);
  Task<> perform(UpstreamCommand& command);

  // See ClientLoop::Driver.
  void drive(int wake_fd, std::chrono::milliseconds limit);
  // Closes the connection, and fails what is in flight.
  void drop(std::string cause);

  bool is_lost() const { return handle_ == nullptr; }
  // Returns why the connection was lost.
  const std::string& cause() const { return cause_; }
  // Whether the server has answered changes that no flush has covered.
  bool has_unflushed_changes() const { return changes_ != flushed_changes_; }
  // Whether the connection was lost before the server had answered a change. The server may still
  // carry that out, and over later ones.
  bool has_abandoned_changes() const { return has_abandoned_changes_; }

 private:
  using Clock = ClientLoop::Clock;

  struct InFlight {
    UpstreamConnection& connection;
    UpstreamCommand& command;
    const uint64_t changes_before;
    const Clock::time_point sent = Clock::now();
    std::vector<HostRange> chunks{};  // What the reply to a read has covered.
    Waiter waiter{};
    bool has_ended = false;
  };

  static void close_handle(nbd_handle* handle) { libnbd().nbd_close(handle); }
  static int on_chunk(void* in_flight, const void* data, size_t length, uint64_t offset,
                      unsigned status, int* error);
  static int on_extents(void* in_flight, const char* context, uint64_t offset, uint32_t* entries,
                        size_t count, int* error);
  static int on_completion(void* in_flight, int* error);

  int64_t send(InFlight& in_flight);
  void end(InFlight& in_flight, int error);
  UpstreamExport describe_export(const std::string& uri) const;
  void check_state(bool has_failed);
  void check_time();
  void require_connected() const;

  const RemoteOptions& options_;
  std::string cause_;
  std::optional<Waiter> connecting_;
  std::list<InFlight> in_flight_;  // The oldest is at the front.
  Clock::time_point last_heard_ = Clock::now();
  uint64_t changes_ = 0;
  uint64_t flushed_changes_ = 0;
  bool has_abandoned_changes_ = false;
  CHandle<nbd_handle, close_handle> handle_{allocated(libnbd().nbd_create())};
};

}  // namespace diskport
