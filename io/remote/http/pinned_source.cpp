#include "io/remote/http/pinned_source.h"

#include <thread>

#include "io/file/location.h"

namespace diskport {
namespace {

[[noreturn]] void fail_as_replaced(const std::string& name) {
  fail(EIO,
       "{}: it has changed on the server since it was opened; disconnect all clients and open it "
       "again",
       name);
}

// Reads a reply to a range request. A server may send less than was asked for, if it says so.
class RangeReader : public BodyReader {
 public:
  RangeReader(HostOffset offset, Bytes into) : offset_(offset), into_(into) {}

  HostRange range() const { return {offset_, into_.size()}; }
  ConstBytes bytes() const { return into_.first(received_); }

  void take(ConstBytes bytes) final {
    if (bytes.size() > expected_ - received_)
      throw TransientFailure("the reply is longer than it says");
    copy_bytes(bytes, into_.subspan(received_));
    received_ += bytes.size();
  }

  void end() final {
    if (received_ != expected_) throw TransientFailure("the reply is shorter than it says");
  }

 protected:
  // Prepares for the body, or fails unless that is the start of the range.
  void expect_body_of(const HttpReply& reply) {
    std::optional<HostRange> sent;
    if (reply.is_partial()) {
      if (const auto part = ContentRange::parse(reply.header("content-range"))) sent = part->range;
    } else if (const auto size = HttpVersion::of(reply).size; size && reply.status == kHttpOk) {
      sent = {HostOffset(0), *size};
    }
    // Each reply starts the time limit anew, so tiny ones could go on for hours.
    constexpr uint64_t kMinPart = 16 * kKiB;
    const bool is_enough = sent && (sent->length >= std::min(kMinPart, into_.size()) ||
                                    sent->end().value() == HttpVersion::of(reply).size);
    if (!is_enough || sent->offset != offset_ || sent->length > into_.size()) {
      fail_as<TransientFailure>(
          "bytes {}-{} were asked for, but the reply has status {} and the range \"{}\"", offset_,
          range().end().value() - 1, reply.status, reply.header("content-range"));
    }
    expected_ = sent->length;
    received_ = 0;
  }

 private:
  const HostOffset offset_;
  const Bytes into_;
  uint64_t expected_ = 0;
  uint64_t received_ = 0;
};

class ProbeReader final : public RangeReader {
 public:
  using RangeReader::RangeReader;

  bool begin(const HttpReply& reply) override {
    version = HttpVersion::of(reply);
    is_fresh =
        reply.headers.contains("date") && reply.header("date") == reply.header("last-modified");
    is_usable = version.size && (*version.size <= range().length ||
                                 (reply.is_partial() && version.has_validator()));
    if (is_usable) expect_body_of(reply);
    return is_usable;
  }

  HttpVersion version;
  bool is_usable = false;
  bool is_fresh = false;  // The file has changed in the second of the reply.
};

class PinnedReader final : public RangeReader {
 public:
  PinnedReader(HostOffset offset, Bytes into, const std::string& name, const HttpVersion& pinned)
      : RangeReader(offset, into), name_(name), pinned_(pinned) {}

  bool begin(const HttpReply& reply) override {
    const HttpVersion version = HttpVersion::of(reply);
    if (version.size && version != pinned_) fail_as_replaced(name_);
    expect_body_of(reply);
    return true;
  }

 private:
  const std::string& name_;
  const HttpVersion& pinned_;
};

Task<> fetch_pinned(HttpResource& resource, const HttpVersion& version, HostOffset offset,
                    Bytes into, std::optional<Url>& shortcut, const CancelFlag* cancel) {
  while (!into.empty()) {
    PinnedReader reader(offset, into, resource.name(), version);
    try {
      const GetOptions options{reader.range(), RetryPolicy::kAttemptsInService, cancel, &shortcut};
      co_await resource.get(options, reader);
    } catch (const RangeNotSatisfiable&) {
      fail_as_replaced(resource.name());
    }
    offset += reader.bytes().size();
    into = into.subspan(reader.bytes().size());
  }
}

HttpProbe probe_once(HttpResource& resource, bool& is_fresh) {
  const Buffer block(CachedFile::kBlockSize);
  ProbeReader reader(HostOffset(0), block.bytes());
  HttpProbe probe;
  try {
    resource.loop().run(
        resource.get({.range = reader.range(), .shortcut = &probe.shortcut}, reader));
  } catch (const RangeNotSatisfiable& refusal) {
    if (!refusal.may_be_empty) throw;
    probe.version.size = 0;
    probe.first_block = std::make_shared<const Buffer>(0);
    return probe;
  }
  probe.version = reader.version;
  is_fresh = reader.is_fresh;
  if (!reader.is_usable) return probe;
  const Bytes whole = block.bytes().first(std::min(block.size(), *probe.version.size));
  const size_t got = reader.bytes().size();
  if (got < whole.size() && !probe.version.has_validator()) return probe;
  resource.loop().run(fetch_pinned(resource, probe.version, HostOffset(got), whole.subspan(got),
                                   probe.shortcut, nullptr));
  probe.first_block = std::make_shared<const Buffer>(Buffer::copy_of(whole));
  return probe;
}

}  // namespace

// Dates count in seconds, and many servers make their ETags of them. So a validator tells a file
// from its successor only once the second of its last change is over.
HttpProbe HttpProbe::of(HttpResource& resource) {
  constexpr int kMaxWaits = 3;
  constexpr std::chrono::milliseconds kWait{1050};
  bool is_fresh = false;
  HttpProbe probe = probe_once(resource, is_fresh);
  for (int waits = 0; is_fresh && probe.allows_ranges(); ++waits) {
    if (probe.first_block->size() == probe.version.size) break;
    if (waits == kMaxWaits) {
      fail_as<StorageUnavailable>("{}: it keeps changing on the server; wait until it is complete",
                                  resource.name());
    }
    std::this_thread::sleep_for(kWait);
    const HttpVersion before = probe.version;
    probe = probe_once(resource, is_fresh);
    is_fresh &= probe.version != before;
  }
  return probe;
}

Task<> PinnedSource::fetch(HostOffset offset, Bytes into, const CancelFlag& cancel) {
  try {
    co_await fetch_pinned(*resource_, version_, offset, into, shortcut_, &cancel);
  } catch (const Error& error) {
    // A refusal is the server's concern. To a client it must not look like a mistake of its own.
    if (error.code() != EIO) throw StorageUnavailable(error.message());
    throw;
  }
}

}  // namespace diskport
