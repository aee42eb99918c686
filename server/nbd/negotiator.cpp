#include "server/nbd/negotiator.h"

#include <algorithm>

#include "io/base/error.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport::nbd {
namespace {

constexpr std::string_view kNoSuchExport = "no such export; list the exports to see their names";
constexpr std::string_view kMalformed = "the option's data is malformed";

// Takes a string that is preceded by its length. Returns nothing if it is truncated or too long.
std::optional<std::string_view> take_string(ByteReader& data) {
  const std::string_view text = data.take_text(data.take<Be32>());
  if (!data.ok() || text.size() > kMaxStringSize) return std::nullopt;
  return text;
}

bool is_utf8_continuation(char byte) { return (byte & 0xc0) == 0x80; }

// Makes `text` a valid protocol string: UTF-8, and truncated between two characters if too long.
std::string protocol_string(std::string_view text) {
  std::string valid = valid_utf8(text);
  size_t size = std::min<size_t>(valid.size(), kMaxStringSize);
  while (is_utf8_continuation(valid[size])) --size;
  valid.resize(size);
  return valid;
}

Be32 size_of(std::string_view text) { return static_cast<uint32_t>(text.size()); }

}  // namespace

Negotiator::Negotiator(ExportResolver& resolver, Policy policy, uint32_t client_flags)
    : resolver_(resolver), policy_(policy), pads_with_zeroes_((client_flags & kNoZeroes) == 0) {
  if ((client_flags & ~uint32_t{kFixedNewstyle | kNoZeroes}) != 0) {
    fail(EPROTO, "unknown client flags {:#x}; is it an NBD client?", client_flags);
  }
}

Task<Negotiator::Answer> Negotiator::answer(Option option, ConstBytes data) {
  option_ = option;
  try {
    co_await dispatch(ByteReader(data));
  } catch (const Error& error) {
    if (option == Option::kExportName) throw;
    log::warning("{}", error.what());
    // Other messages may contain the host's file names, which the client must not learn.
    if (dynamic_cast<const RefusedByPolicy*>(&error) != nullptr) {
      refuse(OptionReply::kPolicy, error.what());
    } else {
      refuse(OptionReply::kUnknownExport, "the export cannot be opened; see the server's log");
    }
  }
  co_return std::exchange(answer_, {});
}

Negotiator::Answer Negotiator::answer_oversized(Option option) {
  if (option == Option::kExportName) fail(EPROTO, "the export name is too long");
  option_ = option;
  if (option == Option::kSetMetaContext) session_.contexts.clear();
  if (!refuse_if_tls_is_missing()) refuse(OptionReply::kTooBig, "the option is longer than 64 KiB");
  return std::exchange(answer_, {});
}

// Refuses the option if TLS is required and has not been started. Returns whether it did so.
bool Negotiator::refuse_if_tls_is_missing() {
  if (policy_.tls != TlsMode::kRequire || has_tls_ || option_ == Option::kStartTls ||
      option_ == Option::kAbort) {
    return false;
  }
  if (option_ == Option::kExportName) fail(EPROTO, "it did not start TLS, which is required");
  refuse(OptionReply::kTlsRequired, "this server requires TLS");
  return true;
}

Task<> Negotiator::dispatch(ByteReader data) {
  if (refuse_if_tls_is_missing()) co_return;
  switch (option_) {
    case Option::kExportName: co_await export_name(data); break;
    case Option::kList: co_await list(data); break;
    case Option::kInfo:
    case Option::kGo: co_await info_or_go(data); break;
    case Option::kListMetaContext:
    case Option::kSetMetaContext: co_await meta_context(data); break;
    case Option::kStartTls: start_tls(data); break;
    case Option::kStructuredReply: upgrade_framing(Framing::kStructured, data); break;
    case Option::kExtendedHeaders: upgrade_framing(Framing::kExtended, data); break;
    case Option::kAbort:
      reply(OptionReply::kAck);
      answer_.next = Answer::kClose;
      break;
    default: refuse(OptionReply::kUnsupported, "this option is not supported");
  }
}

Task<> Negotiator::export_name(ByteReader data) {
  constexpr size_t kPadding = 124;
  if (session_.framing == Framing::kExtended)
    fail(EPROTO, "it used NBD_OPT_EXPORT_NAME, which extended headers do not allow");
  if (data.remaining() > kMaxStringSize) fail(EPROTO, "the export name is too long");
  const std::string name(data.take_text(data.remaining()));
  std::optional<Export> target = co_await resolver_.open(name);
  if (!target) fail(ENOENT, "it asked for the export \"{}\", which does not exist", name);
  append(answer_.bytes, bytes_of(Be64(target->size)));
  append(answer_.bytes, bytes_of(Be16(transmission_flags(*target))));
  if (pads_with_zeroes_) answer_.bytes.resize(answer_.bytes.size() + kPadding);
  select_export(std::move(*target));
}

Task<> Negotiator::list(ByteReader data) {
  if (data.remaining() != 0) {
    refuse(OptionReply::kInvalid, kMalformed);
    co_return;
  }
  const std::vector<ExportInfo> listings = co_await resolver_.list();
  for (const ExportInfo& listing : listings) {
    if (listing.name.size() > kMaxStringSize) continue;
    reply(OptionReply::kServer, {bytes_of(size_of(listing.name)), as_bytes(listing.name),
                                 as_bytes(protocol_string(listing.options.description))});
  }
  reply(OptionReply::kAck);
}

Task<> Negotiator::info_or_go(ByteReader data) {
  const std::optional<std::string_view> name = take_string(data);
  const auto requests = array_in<Be16>(data.take(data.take<Be16>() * sizeof(Be16)));
  if (!name || !data.consumed_exactly()) {
    refuse(OptionReply::kInvalid, kMalformed);
    co_return;
  }
  std::optional<ExportInfo> info;
  if (option_ == Option::kInfo) {
    info = co_await resolver_.describe(std::string(*name));
  } else {
    std::optional<Export> target = co_await resolver_.open(std::string(*name));
    info = target;
    if (target) select_export(std::move(*target));
  }
  if (info) {
    reply_with_info(*info, requests);
  } else {
    refuse(OptionReply::kUnknownExport, kNoSuchExport);
  }
}

Task<> Negotiator::meta_context(ByteReader data) {
  const bool is_listing = option_ == Option::kListMetaContext;
  // The protocol has even a failed NBD_OPT_SET_META_CONTEXT replace the earlier selection.
  if (!is_listing) session_.contexts.clear();
  const std::optional<std::string_view> name = take_string(data);
  std::vector<std::string_view> queries;
  for (uint32_t count = data.take<Be32>(); count > 0 && data.ok(); --count) {
    queries.push_back(data.take_text(data.take<Be32>()));
  }
  if (!name || !data.consumed_exactly()) {
    refuse(OptionReply::kInvalid, kMalformed);
    co_return;
  }
  if (!is_listing && session_.framing == Framing::kSimple) {
    refuse(OptionReply::kInvalid, "metadata contexts need structured replies");
    co_return;
  }
  const std::optional<ExportInfo> info = co_await resolver_.describe(std::string(*name));
  if (!info) {
    refuse(OptionReply::kUnknownExport, kNoSuchExport);
    co_return;
  }
  std::vector<MetaContext> contexts = match_contexts(*info, queries, is_listing);
  for (uint32_t id = 0; id < contexts.size(); ++id) {
    reply(OptionReply::kMetaContext,
          {bytes_of(Be32(is_listing ? 0 : id)), as_bytes(contexts[id].name)});
  }
  reply(OptionReply::kAck);
  if (is_listing) co_return;
  session_.contexts = std::move(contexts);
  contexts_export_ = *name;
}

void Negotiator::start_tls(ByteReader data) {
  if (policy_.tls == TlsMode::kOff) {
    refuse(OptionReply::kPolicy, "this server has no TLS set up");
  } else if (has_tls_ || data.remaining() != 0) {
    refuse(OptionReply::kInvalid, has_tls_ ? "TLS is already on" : kMalformed);
  } else {
    has_tls_ = true;
    // An attacker could have injected the options sent in plain text, so they are forgotten.
    session_ = {};
    reply(OptionReply::kAck);
    answer_.next = Answer::kStartTls;
  }
}

void Negotiator::upgrade_framing(Framing framing, ByteReader data) {
  if (data.remaining() != 0 || session_.framing == framing) {
    refuse(OptionReply::kInvalid, "the option has data or was sent before");
  } else if (session_.framing > framing) {
    refuse(OptionReply::kExtendedHeadersRequired, "extended headers are already on");
  } else {
    session_.framing = framing;
    reply(OptionReply::kAck);
  }
}

// Ends negotiation with `target`. Metadata contexts selected for another export are dropped.
void Negotiator::select_export(Export target) {
  if (target.name != contexts_export_) session_.contexts.clear();
  // The image may have been reopened since the contexts were selected, so their bitmaps are looked
  // up again.
  for (MetaContext& context : session_.contexts) {
    const std::vector<MetaContext> now = match_contexts(target, {context.name}, false);
    if (now.empty()) fail(ESTALE, "the export \"{}\" has changed during negotiation", target.name);
    context = now.front();
  }
  session_.target = std::move(target);
  answer_.next = Answer::kTransmit;
}

uint16_t Negotiator::transmission_flags(const ExportInfo& info) const {
  uint16_t flags = kHasFlags | kSendFlush | kSendFua | kSendCache;
  flags |= info.is_writable ? kSendTrim | kSendWriteZeroes | kSendFastZero : kReadOnly;
  if (policy_.multi_conn) flags |= kCanMultiConn;
  if (session_.framing != Framing::kSimple) flags |= kSendDf;
  // A client that only asks for information could still select contexts afterwards.
  if (session_.framing == Framing::kExtended &&
      (option_ == Option::kInfo || !session_.contexts.empty()))
    flags |= kBlockStatusPayload;
  return flags;
}

void Negotiator::reply_with_info(const ExportInfo& info, std::span<const Be16> requests) {
  const auto type = [](InfoType value) { return Be16(static_cast<uint16_t>(value)); };
  constexpr uint32_t kMinBlockSize = 1;
  const auto is_requested = [&](InfoType value) {
    return std::find(requests.begin(), requests.end(), type(value)) != requests.end();
  };
  reply(OptionReply::kInfo, {bytes_of(type(InfoType::kExport)), bytes_of(Be64(info.size)),
                             bytes_of(Be16(transmission_flags(info)))});
  if (is_requested(InfoType::kName)) {
    reply(OptionReply::kInfo,
          {bytes_of(type(InfoType::kName)), as_bytes(protocol_string(info.name))});
  }
  if (const std::string& description = info.options.description; !description.empty()) {
    reply(OptionReply::kInfo,
          {bytes_of(type(InfoType::kDescription)), as_bytes(protocol_string(description))});
  }
  reply(OptionReply::kInfo, {bytes_of(type(InfoType::kBlockSize)), bytes_of(Be32(kMinBlockSize)),
                             bytes_of(Be32(kPreferredBlockSize)), bytes_of(Be32(kMaxPayload))});
  reply(OptionReply::kAck);
}

void Negotiator::reply(OptionReply type, std::initializer_list<ConstBytes> fields) {
  OptionReplyHeader header{.option = static_cast<uint32_t>(option_),
                           .type = static_cast<uint32_t>(type)};
  for (const ConstBytes field : fields) header.length += static_cast<uint32_t>(field.size());
  append(answer_.bytes, bytes_of(header));
  for (const ConstBytes field : fields) append(answer_.bytes, field);
}

}  // namespace diskport::nbd
