#pragma once

#include "server/nbd/commands.h"
#include "server/nbd/export_statistics.h"
#include "server/nbd/reply_queue.h"
#include "server/nbd/request_budget.h"
#include "server/nbd/request_reader.h"
#include "server/nbd/validation.h"

namespace diskport::nbd {

// The transmission phase of one connection: many requests in flight, answered as they finish.
class Transmission {
 public:
  // `peer` names the client in the log. `statistics` may be null. `session` is not copied, so a
  // reload that revokes write access applies to the next request.
  Transmission(Transport& transport, const Session& session, std::string peer,
               SharedBudget& shared_budget, PipePool& pipes, ExportStatistics* statistics);
  Transmission(const Transmission&) = delete;
  Transmission& operator=(const Transmission&) = delete;
  ~Transmission();

  // Serves requests until the client has disconnected and none is in flight. Throws if the
  // connection failed or the client violated the protocol.
  Task<> run();
  // Has run() end between two requests, and leaves the connection as it is.
  void park();
  // If run() has ended that way, this returns what it has received of later requests.
  std::optional<ConstBytes> unread_if_parked() const;

 private:
  Task<> receive_requests();
  void require_connection() const;
  Task<> require_changes_still_wanted(uint64_t payload_length);
  Task<> stall(Task<> wait);
  Task<> await_end_of_request();
  Task<> refuse(const Request& request, Refusal refusal);
  Task<Buffer> take_context_ids(Request& request);
  bool try_start(const Request& request);
  Task<> admit(Request request);
  Detached serve(Request request, Buffer data, RequestBudget::Share share);
  Task<> serve_chunked(Request request, ConstBytes context_ids);
  Task<> read_in_chunks(const Request& request, Bytes buffer, Reply& reply);
  Task<> write_in_chunks(const Request& request, Bytes buffer, Reply& reply);
  Task<> reply_on_failure(const Request& request, Task<> work, Reply& reply);
  void report_failure(const Request& request, Reply& reply);
  ExportStatistics::Clock::time_point start_time() const;
  void record_statistics(const Request& request, const Reply& reply,
                         ExportStatistics::Clock::time_point start);
  void log_failure(const Request& request, std::string_view cause);

  Transport& transport_;
  const Session& session_;
  const std::string peer_;
  const std::unique_ptr<ChangeOrder::Client> changes_;
  const CommandContext context_;
  ExportStatistics* const statistics_;
  RequestReader reader_;
  ReplyQueue replies_;
  RequestBudget budget_;
  Condition request_ended_;
  // Asking the transport takes a system call, so that is done once a batch and after any wait.
  bool may_have_hung_up_ = false;
  bool has_sent_disconnect_ = false;
  bool is_between_requests_ = false;
  bool is_parking_ = false;
  bool is_parked_ = false;
  unsigned warnings_logged_ = 0;
};

}  // namespace diskport::nbd
