#pragma once

#include <optional>

#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "server/nbd/protocol.h"
#include "server/nbd/session.h"
#include "server/tls/tls_config.h"

namespace diskport::nbd {

// The client is turned away, whichever export it asks for. Unlike other errors, the message is sent
// to it.
struct RefusedByPolicy : ErrorWithCode<EACCES> {
  using ErrorWithCode::ErrorWithCode;
};

// The exports that one client is allowed to see. Any call may throw Error.
class ExportResolver {
 public:
  virtual ~ExportResolver() = default;

  virtual Task<std::vector<ExportInfo>> list() = 0;
  // describe() and open() return nothing if the export does not exist or is hidden from the client.
  // They fail with RefusedByPolicy for a stranger, or if the connection limit has been reached.
  virtual Task<std::optional<ExportInfo>> describe(std::string name) = 0;
  virtual Task<std::optional<Export>> open(std::string name) = 0;
};

// The server's side of fixed newstyle negotiation. It turns options into answers and does no I/O.
class Negotiator {
 public:
  // This is enough for the longest export name together with many metadata context queries.
  static constexpr uint32_t kMaxOptionLength = 64 * kKiB;

  struct Policy {
    TlsMode tls = TlsMode::kOff;
    bool multi_conn = true;
  };

  struct Answer {
    enum Next : uint8_t { kNextOption, kStartTls, kTransmit, kClose };

    ByteVector bytes;  // sent to the client before `next` is acted on
    Next next = kNextOption;
  };

  // Fails if the client has set an unknown flag. `resolver` must outlive the negotiator.
  Negotiator(ExportResolver& resolver, Policy policy, uint32_t client_flags);

  // Returns the replies to one option. Fails if the protocol has no error reply for the case, as
  // with NBD_OPT_EXPORT_NAME, and the caller must then close the connection.
  Task<Answer> answer(Option option, ConstBytes data);
  // Like answer(), for an option longer than kMaxOptionLength. The caller discards its data.
  Answer answer_oversized(Option option);

  // REQUIRES: the last answer had `next` set to kTransmit.
  Session take_session() { return std::move(session_); }

 private:
  bool refuse_if_tls_is_missing();
  Task<> dispatch(ByteReader data);
  Task<> export_name(ByteReader data);
  Task<> list(ByteReader data);
  Task<> info_or_go(ByteReader data);
  Task<> meta_context(ByteReader data);
  void start_tls(ByteReader data);
  void upgrade_framing(Framing framing, ByteReader data);

  void select_export(Export target);
  uint16_t transmission_flags(const ExportInfo& info) const;
  void reply_with_info(const ExportInfo& info, std::span<const Be16> requests);
  void reply(OptionReply type, std::initializer_list<ConstBytes> fields = {});
  void refuse(OptionReply type, std::string_view message) { reply(type, {as_bytes(message)}); }

  ExportResolver& resolver_;
  const Policy policy_;
  const bool pads_with_zeroes_;
  bool has_tls_ = false;
  Session session_;
  std::string contexts_export_;  // the export for which session_.contexts were selected

  // The option that is being answered, and the answer so far.
  Option option_{};
  Answer answer_;
};

}  // namespace diskport::nbd
