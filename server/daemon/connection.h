#pragma once

#include "io/async/condition.h"
#include "server/control/host.h"
#include "server/daemon/arrival.h"
#include "server/daemon/shared_state.h"
#include "server/nbd/handshake.h"
#include "server/net/peer.h"
#include "server/net/socket.h"

namespace diskport {

class TlsSession;

namespace nbd {
class Transmission;
}

// One client's connection, from accept to close. It is used on one event loop only.
class Connection final : private nbd::HandshakePeer {
 public:
  Connection(EventLoop& loop, Arrival arrival, SharedState& shared_state, PipePool& pipes);
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  ~Connection() override;

  // Serves the client until the connection ends. It logs failures and never throws.
  Task<> run();

  uint64_t id() const { return id_; }
  // Returns nothing unless the client is using an export.
  std::optional<control::ClientState> state() const;
  // Lets the kernel use more of its export, which NBD has no way to tell any other client.
  void grow_to(uint64_t size);

  bool is_negotiating() const { return !has_slot_ && !is_dropped_; }
  // Has the client checked against the current configuration, after a reload. It loses write access
  // or is dropped if the configuration no longer allows what it has.
  void review() { config_changed_.notify_all(); }
  // Stops receiving, so that the connection ends once the requests that have arrived are answered.
  // A client that is still negotiating is dropped.
  void drain();
  // Has run() end between two requests, and leave the client with SharedState::park(). A client
  // that is negotiating is dropped instead, and one with TLS is drained.
  void park();
  // Aborts the connection. The first call logs `reason`, unless that is empty.
  void drop(std::string_view reason);

 private:
  Transport& transport() override;
  Task<> start_tls() override;
  Task<std::vector<ExportInfo>> list() override;
  Task<std::optional<ExportInfo>> describe(std::string name) override;
  Task<std::optional<Export>> open(std::string name) override;

  Task<> identify_local_user();
  void refuse_if_stranger() const;
  Task<> negotiate_and_transmit();
  Task<> transmit();
  void log_event(std::string_view event) const;
  Task<> close_socket();
  Task<> flush_export();
  std::shared_ptr<const ConfigSnapshot> snapshot_if_admitted() const;
  template <typename T>
  Task<T> with_deadline_paused(Task<T> task);
  Task<std::optional<Export>> open_and_take_slot(std::string name);
  Task<std::optional<ExportInfo>> describe_if_slot_is_free(std::string name);
  Task<> wait_for_slot(size_t limit, int tries);
  Task<> recheck_access_on_reload();
  Task<> recheck_access();
  void drop_after(Timer::Duration time, std::string_view reason);
  void set_negotiation_deadline(Timer::Duration time);

  SharedState& shared_state_;
  PipePool& pipes_;
  const Origin origin_;
  const uint64_t id_;
  const std::chrono::sys_seconds since_;
  Peer peer_;
  const int fd_;  // socket_ owns it.
  Socket socket_;
  std::unique_ptr<TlsSession> tls_;
  Timer deadline_;
  Timer poll_timer_;
  std::optional<nbd::Session> session_;
  // The configuration against which access was last checked. The pointer is weak so that it does
  // not keep a replaced configuration's images open.
  std::weak_ptr<const ConfigSnapshot> checked_snapshot_;
  Condition config_changed_;
  bool has_slot_ = false;
  nbd::Transmission* transmission_ = nullptr;  // This is set while the client sends requests.
  bool is_parked_ = false;
  bool is_draining_ = false;
  bool is_dropped_ = false;
};

}  // namespace diskport
