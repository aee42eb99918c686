// Connections to a Ceph cluster, and open images. All calls may block, and so may the destructors.
#pragma once

#include <chrono>

#include "io/base/c_handle.h"
#include "io/remote/rbd/librbd_functions.h"
#include "io/remote/rbd/rbd_name.h"

namespace diskport {

// A client of the cluster, with the pool of an image. Ceph fences a client as a whole.
class RadosPool {
 public:
  // `timeout` applies to connecting, and to each later operation.
  RadosPool(const RbdName& name, std::chrono::seconds timeout);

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
  RbdImage(std::shared_ptr<const RadosPool> pool, RbdName name, bool writable);

  const RbdName& name() const { return name_; }
  rbd_image_t handle() const { return image_.get(); }
  const RadosPool& pool() const { return *pool_; }
  uint64_t size() const;
  bool has_feature(uint64_t feature) const;
  // Returns the same image, opened read-only.
  RbdImage reopened() const { return {pool_, name_, false}; }

  // Fails if `result`, which a call of librbd has returned, is an error.
  void check(int64_t result, std::string_view action) const;

 private:
  static void close_image(rbd_image_t image) { librbd().rbd_close(image); }

  const std::shared_ptr<const RadosPool> pool_;
  const RbdName name_;
  CHandle<void, close_image> image_;
};

}  // namespace diskport
