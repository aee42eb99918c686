#pragma once

#include <optional>

#include "io/base/byte_reader.h"
#include "io/base/error.h"
#include "server/nbd/protocol.h"
#include "server/nbd/session.h"
#include "server/tls/tls_config.h"

namespace diskport::nbd {

// The server has all the connections that it takes. The client is told this message.
struct TooManyConnections : ErrorWithCode<EUSERS> {
  using ErrorWithCode::ErrorWithCode;
};

// The exports as one client may see them. Any call may throw Error.
class ExportResolver {
 public:
  virtual ~ExportResolver() = default;

  virtual Task<std::vector<ExportInfo>> list() = 0;
  // These return nothing if the client has no such export.
  virtual Task<std::optional<ExportInfo>> describe(std::string name) = 0;
  // Fails with TooManyConnections when the server has all the clients that it takes.
  virtual Task<std::optional<Export>> open(std::string name) = 0;
};

// The server's side of fixed newstyle negotiation. It turns options into answers and does no I/O.
class Negotiator {
 public:
  // Above the longest name together with many queries of the usual kind.
  static constexpr uint32_t kMaxOptionLength = 64 * kKiB;

  struct Policy {
    TlsMode tls = TlsMode::kOff;
    bool multi_conn = true;
  };

  struct Answer {
    enum Next : uint8_t { kNextOption, kStartTls, kTransmit, kClose };

    ByteVector bytes;  // to send first
    Next next = kNextOption;
  };

  // Fails if the client's flags are not acceptable.
  Negotiator(ExportResolver& resolver, Policy policy, uint32_t client_flags);

  // Fails where the protocol has no way to say no but to hang up.
  Task<Answer> answer(Option option, ConstBytes data);
  // For an option longer than kMaxOptionLength, whose data is not looked at.
  Answer answer_oversized(Option option);

  // After kTransmit.
  Session take_session() { return std::move(session_); }

 private:
  bool refuse_if_tls_is_missing();
  Task<> dispatch(ByteReader data);
  Task<> export_name(ByteReader data);
  Task<> list(ByteReader data);
  Task<> info_or_go(ByteReader data);
  Task<> meta_context(ByteReader data);
  void start_tls(ByteReader data);
  void structured_reply(ByteReader data);

  void select_export(Export target);
  uint16_t transmission_flags(const ExportInfo& info) const;
  void reply_with_info(const ExportInfo& info, std::span<const Be16> requests);
  void reply(OptionReply type, std::initializer_list<ConstBytes> parts = {});
  void refuse(OptionReply type, std::string_view message) { reply(type, {as_bytes(message)}); }

  ExportResolver& resolver_;
  const Policy policy_;
  const bool pads_with_zeroes_;
  bool has_tls_ = false;
  Session session_;
  std::string contexts_export_;  // the export that the contexts were chosen for

  Option option_{};  // the one being answered
  Answer answer_;
};

}  // namespace diskport::nbd
