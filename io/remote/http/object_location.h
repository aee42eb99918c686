#pragma once

#include "io/remote/http/download.h"
#include "io/remote/http/pinned_source.h"
#include "io/remote/remote_location.h"

namespace diskport {

// A read-only file that is fetched over HTTP, from a web server or an object store. All opens get
// the same version of it, until stamp() finds another.
class ObjectLocation : public RemoteLocation {
 public:
  Kind kind() const final { return Kind::kFile; }
  bool is_read_only() const final { return true; }
  FileStamp stamp() const final;
  uint64_t allocated_size() const final;
  // REQUIRES: the calling thread has a Scheduler.
  std::shared_ptr<File> open(const FileOptions& options) const final;
  LocationPtr find_companion(std::string_view suffix) const final;

 protected:
  explicit ObjectLocation(std::shared_ptr<HttpResource> resource)
      : RemoteLocation(resource->name()), resource_(std::move(resource)) {}

 private:
  // One version of the file, and what has been made of it.
  struct Content {
    HttpProbe probe;
    std::weak_ptr<File> cached{};  // It is shared by those who have the file open.
    Download download{};
  };

  virtual std::shared_ptr<const ObjectLocation> with_suffix(std::string_view suffix) const = 0;
  // REQUIRES: mutex_ is held.
  Content& content() const;

  const std::shared_ptr<HttpResource> resource_;
  mutable std::mutex mutex_;  // Guards content_.
  mutable std::optional<Content> content_;
};

}  // namespace diskport
