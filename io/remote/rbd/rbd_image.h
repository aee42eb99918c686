// Connections to a Ceph cluster, and open images. All calls may block, and so may the destructors.
#pragma once

#include <atomic>
#include <chrono>
#include <optional>

#include "io/base/c_handle.h"
#include "io/remote/rbd/librbd_functions.h"
#include "io/remote/rbd_name.h"

namespace diskport {

// A client of the cluster, with the pool of an image. Ceph fences a client as a whole.
class RadosPool {
 public:
  // `timeout` applies to what the monitors are asked. See time_limit.h for the rest.
  RadosPool(const RbdName& name, std::chrono::seconds timeout);

  // Returns the UUID of the cluster.
  std::string cluster_id() const;
  rados_t cluster() const { return cluster_.get(); }
  rados_ioctx_t handle() const { return pool_.get(); }

 private:
  static void shut_down(rados_t cluster) { librbd().rados_shutdown(cluster); }
  static void close_pool(rados_ioctx_t pool) { librbd().rados_ioctx_destroy(pool); }

  void configure(const RbdName& name, std::chrono::seconds timeout) const;

  CHandle<void, shut_down> cluster_;
  CHandle<void, close_pool> pool_;
};

class RbdImage {
 public:
  // Except with kPeek, the image is watched. It then cannot be removed.
  enum class Access : uint8_t { kPeek, kRead, kWrite };

  RbdImage(std::shared_ptr<const RadosPool> pool, RbdName name, Access access);
  RbdImage(const RbdImage&) = delete;
  RbdImage& operator=(const RbdImage&) = delete;
  ~RbdImage();

  const RbdName& name() const { return name_; }
  rbd_image_t handle() const { return image_.get(); }
  const RadosPool& pool() const { return *pool_; }
  // A writer gets the current size, and a reader the one at the time of opening.
  uint64_t size() const;
  // Returns the name of the object that holds the header.
  std::string header_name() const;
  // Returns the name of the object that holds the object map, if the image has that feature.
  std::optional<std::string> object_map_name() const;
  // Return the times that the header had when the image was opened.
  std::chrono::nanoseconds access_time() const;
  std::chrono::nanoseconds modification_time() const;
  // Returns a text that no other image or snapshot of the pool has, whatever its name.
  std::string identity() const;
  // Returns a number that changes whenever an object of the pool does, or 0 if that is gone.
  uint64_t version_of(const std::string& object) const;
  // For a writer, counts the changes to the header since the image was opened. It does not block.
  uint64_t header_changes() const { return header_changes_; }
  bool has_feature(uint64_t feature) const;
  // Returns a setting of librbd, which the pool or the image may have overridden.
  std::string setting(std::string_view key) const;
  // Returns the same image, opened read-only.
  RbdImage reopened() const { return {pool_, name_, Access::kPeek}; }

  // Fails if `result`, which a call of librbd has returned, is an error.
  void check(int64_t result, std::string_view action) const;

 private:
  static void close_image(rbd_image_t image) { librbd().rbd_close(image); }

  std::string id() const;

  const std::shared_ptr<const RadosPool> pool_;
  const RbdName name_;
  std::atomic<uint64_t> header_changes_ = 0;
  std::optional<uint64_t> subscription_;
  CHandle<void, close_image> watch_;
  CHandle<void, close_image> image_;
};

[[noreturn]] void fail_as_timed_out(const RbdName& name, std::string_view action);

}  // namespace diskport
