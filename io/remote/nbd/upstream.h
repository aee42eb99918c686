#pragma once

#include "io/async/async_mutex.h"
#include "io/remote/nbd/upstream_connection.h"

namespace diskport {

// An export of another NBD server. A lost connection is made again when a command needs it, and the
// commands that were in flight are repeated. Thread-safe.
class Upstream {
 public:
  // Everything that has the export open in this process shares one object, because a server such
  // as qemu-nbd takes only one client by default, and exits when that leaves.
  static std::shared_ptr<Upstream> of(const std::string& uri, const RemoteOptions& options,
                                      NamedBy named_by);
  Upstream(std::string uri, RemoteOptions options, NamedBy named_by)
      : uri_(std::move(uri)), options_(std::move(options)), named_by_(named_by) {}

  // Connects if that has not been done yet, and so may block.
  const UpstreamExport& description();

  // The server's error is left in the command, except that of a flush. Once changes may have been
  // lost, every flush fails. A change fails if an earlier one to its bytes was left unanswered.
  // REQUIRES: description() has returned.
  Task<> perform(UpstreamCommand& command) { return loop_.call(perform_with_retries(command)); }

 private:
  using ConnectionPtr = std::shared_ptr<UpstreamConnection>;

  Task<> perform_with_retries(UpstreamCommand& command);
  Task<> attempt(UpstreamCommand& command);
  Task<> ensure_connected();
  Task<> connect();
  void retire_lost_connection();
  void require_nothing_lost() const;
  void drive(int wake_fd, std::chrono::milliseconds limit);

  const std::string uri_;
  const RemoteOptions options_;
  const NamedBy named_by_;
  std::mutex first_contact_;
  std::optional<UpstreamExport> description_;  // It is set under first_contact_, and then stays.

  // Only the loop's thread uses these.
  ConnectionPtr connection_;
  bool is_ready_ = false;  // connection_ has been negotiated, and leads to the same export.
  AsyncMutex connecting_;
  uint64_t failed_connects_ = 0;
  std::string connect_failure_;
  std::string loss_;                  // Why changes may have been lost, or empty.
  std::vector<HostRange> abandoned_;  // The server may yet carry out changes to these.

  // This comes last, so that its thread ends before the rest is destroyed.
  ClientLoop loop_{[this](int wake_fd, std::chrono::milliseconds limit) { drive(wake_fd, limit); }};
};

}  // namespace diskport
