#include "io/remote/rbd/rbd_image.h"

#include "io/base/environment.h"
#include "io/file/location.h"

namespace diskport {
namespace {

const char* option_of(const RbdName& name, const std::string& key) {
  const auto found = name.options.find(key);
  return found != name.options.end() ? found->second.c_str() : nullptr;
}

[[noreturn]] void fail_in_ceph(const RbdName& name, int error, std::string_view action,
                               std::string_view if_not_found) {
  const std::string cause =
      fmt::format("{}: cannot {} ({})", name.text(), action, errno_text(error));
  switch (error) {
    case ENOENT: fail(ENOENT, "{}; {}", cause, if_not_found);
    case EACCES:
    case EPERM:
      fail(EACCES, "{}; check the keyring, and that its user has `profile rbd` on the pool", cause);
    case ENOSPC:
    case EDQUOT: fail(ENOSPC, "{}; free space in the pool, or raise its quota", cause);
    default: fail_as<StorageUnavailable>("{}; check the cluster with `ceph status`", cause);
  }
}

}  // namespace

RadosPool::RadosPool(const RbdName& name, std::chrono::seconds timeout) {
  void* handle = nullptr;
  int result = librbd().rados_create(&handle, option_of(name, "id"));
  if (result < 0) fail_in_ceph(name, -result, "start a Ceph client", "check :id=USER");
  cluster_.reset(handle);
  configure(name, timeout);
  result = librbd().rados_connect(cluster_.get());
  if (result < 0) {
    fail_in_ceph(name, -result, "connect to Ceph",
                 "check that ceph.conf names the monitors, and that the keyring can be read");
  }
  result = librbd().rados_ioctx_create(cluster_.get(), name.pool.c_str(), &handle);
  if (result < 0)
    fail_in_ceph(name, -result, "open its pool", "`ceph osd pool ls` lists the pools");
  pool_.reset(handle);
  librbd().rados_ioctx_set_namespace(handle, name.pool_namespace.c_str());
}

void RadosPool::configure(const RbdName& name, std::chrono::seconds timeout) const {
  const auto set = [this](const std::string& key, const std::string& value) {
    return librbd().rados_conf_set(cluster_.get(), key.c_str(), value.c_str()) == 0;
  };
  const char* file = option_of(name, "conf");
  const int result = librbd().rados_conf_read_file(cluster_.get(), file);
  const bool has_monitors =
      name.options.contains("mon_host") || !environment_variable("CEPH_ARGS").empty();
  if (result < 0 && (file != nullptr || result != -ENOENT || !has_monitors)) {
    fail(-result,
         "{}: cannot read {} ({}); give Ceph's configuration file with :conf=FILE or CEPH_CONF",
         name.text(), file != nullptr ? file : "ceph.conf", errno_text(-result));
  }
  librbd().rados_conf_parse_env(cluster_.get(), nullptr);

  for (const char* key : {"client_mount_timeout", "rados_mon_op_timeout", "rados_osd_op_timeout"})
    set(key, std::to_string(timeout.count()));
  // A write is answered only once the cluster has it. With a cache, a client that reconnects to
  // another server would lose its unflushed writes and never learn of it.
  set("rbd_cache", "false");
  set("rbd_blocklist_on_break_lock", "true");

  for (const auto& [key, value] : name.options) {
    if (key != "id" && key != "conf" && !set(key, value))
      fail(EINVAL, "{}: Ceph does not accept its option {}; see `ceph config help {}`", name.text(),
           key, key);
  }
}

RbdImage::RbdImage(std::shared_ptr<const RadosPool> pool, RbdName name, bool writable)
    : pool_(std::move(pool)), name_(std::move(name)) {
  void* handle = nullptr;
  const int result = (writable ? librbd().rbd_open : librbd().rbd_open_read_only)(
      pool_->handle(), name_.image.c_str(), &handle,
      name_.snapshot.empty() ? nullptr : name_.snapshot.c_str());
  if (result < 0) {
    fail_in_ceph(name_, -result, "open it",
                 fmt::format("`rbd ls -l {}` lists the images and their snapshots", name_.pool));
  }
  image_.reset(handle);
}

uint64_t RbdImage::size() const {
  uint64_t size = 0;
  check(librbd().rbd_get_size(handle(), &size), "get its size");
  return size;
}

bool RbdImage::has_feature(uint64_t feature) const {
  uint64_t features = 0;
  check(librbd().rbd_get_features(handle(), &features), "get its features");
  return (features & feature) != 0;
}

void RbdImage::check(int64_t result, std::string_view action) const {
  if (result < 0) fail_in_ceph(name_, static_cast<int>(-result), action, "it has been removed");
}

}  // namespace diskport
