#pragma once

#include "io/remote/cached_file.h"
#include "io/remote/http/http_resource.h"
#include "io/remote/http/version.h"

namespace diskport {

// What a first request has found out about a file.
struct HttpProbe {
  // Asks for the file's first block. Blocks, and for a file that has just changed takes a second.
  static HttpProbe of(HttpResource& resource);

  // Whether the file can be read piece by piece. That takes ranges, and a validator to tell that
  // all pieces are of the same file.
  bool allows_ranges() const { return first_block != nullptr; }

  HttpVersion version;
  Cache::Block first_block;
  std::optional<Url> shortcut;  // See GetOptions.
};

// The ranges of one version of a file. Each reply must name that version and the range that was
// asked for, and must be complete. All failures have the code EIO.
class PinnedSource final : public RangeSource {
 public:
  // REQUIRES: the probe allows ranges.
  PinnedSource(std::shared_ptr<HttpResource> resource, const HttpProbe& probe)
      : resource_(std::move(resource)), version_(probe.version), shortcut_(probe.shortcut) {}

  const std::string& name() const override { return resource_->name(); }
  uint64_t size() const override { return *version_.size; }
  ClientLoop& loop() const override { return resource_->loop(); }
  Task<> fetch(HostOffset offset, Bytes into, const CancelFlag& cancel) override;

 private:
  const std::shared_ptr<HttpResource> resource_;
  const HttpVersion version_;
  std::optional<Url> shortcut_;
};

}  // namespace diskport
