#include "io/remote/rbd/rbd_image.h"

#include <array>
#include <span>
#include <vector>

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
      fail(EACCES,
           "{}; check that the keyring can be read and has the user client.{}, with `profile rbd` "
           "on the pool",
           cause, option_of(name, "id") != nullptr ? option_of(name, "id") : "admin");
    case ESHUTDOWN:
      fail(EIO, "{}: cannot {}, since Ceph has fenced this server; restart diskport", name.text(),
           action);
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

  for (const char* key : {"client_mount_timeout", "rados_mon_op_timeout"})
    set(key, std::to_string(timeout.count()));
  set("rados_osd_op_timeout", "0");
  // librbd must copy what is written, since the caller may abandon the write.
  set("rbd_disable_zero_copy_writes", "true");
  // A write is answered only once the cluster has it. With a cache, a client that reconnects to
  // another server would lose its unflushed writes and never learn of it.
  set("rbd_cache", "false");
  set("rbd_persistent_cache_mode", "disabled");
  set("rbd_blocklist_on_break_lock", "true");

  for (const auto& [key, value] : name.options) {
    if (key != "id" && key != "conf" && !set(key, value))
      fail(EINVAL, "{}: Ceph does not accept its option {}; see `ceph config help {}`", name.text(),
           key, key);
  }
}

std::string RadosPool::cluster_id() const {
  std::array<char, 64> text{};
  librbd().rados_cluster_fsid(cluster(), text.data(), text.size());
  return text.data();
}

RbdImage::RbdImage(std::shared_ptr<const RadosPool> pool, RbdName name, Access access)
    : pool_(std::move(pool)), name_(std::move(name)) {
  const auto open = [this](auto* function, CHandle<void, close_image>& into) {
    void* handle = nullptr;
    const int result = function(pool_->handle(), name_.image.c_str(), &handle,
                                name_.snapshot.empty() ? nullptr : name_.snapshot.c_str());
    if (result >= 0) into.reset(handle);
    return result;
  };
  // Only an image that is opened as if for writing has a watch, which not every user may set. Its
  // reads could take the lock, so a reader keeps it for the watch alone.
  if (access == Access::kRead) open(librbd().rbd_open, watch_);
  const int result =
      open(access == Access::kWrite ? librbd().rbd_open : librbd().rbd_open_read_only, image_);
  if (result < 0) {
    fail_in_ceph(
        name_, -result, "open it",
        fmt::format(
            "`rbd ls -l {}` lists the images and their snapshots, and `rbd create` makes one",
            name_.pool));
  }
  const auto count = [](void* changes) { ++*static_cast<std::atomic<uint64_t>*>(changes); };
  if (uint64_t id = 0; access != Access::kPeek &&
                       librbd().rbd_update_watch(watched(), &id, count, &header_changes_) == 0)
    subscription_ = id;
}

RbdImage::~RbdImage() {
  if (subscription_) librbd().rbd_update_unwatch(watched(), *subscription_);
}

std::string RbdImage::setting(std::string_view key) const {
  std::vector<rbd_config_option_t> options;
  int count = 1;
  int result = -ERANGE;
  while (result == -ERANGE) {
    options.resize(count);
    result = librbd().rbd_config_image_list(handle(), options.data(), &count);
  }
  check(result, "get its settings");
  std::string value;
  for (const rbd_config_option_t& option : std::span(options).first(count)) {
    if (option.name == key) value = option.value;
  }
  librbd().rbd_config_image_list_cleanup(options.data(), count);
  return value;
}

uint64_t RbdImage::size() const {
  uint64_t size = 0;
  check(librbd().rbd_get_size(watched(), &size), "get its size");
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

void fail_as_timed_out(const RbdName& name, std::string_view action) {
  fail_as<StorageUnavailable>(
      "{}: cannot {}: timed out; see with `ceph status` whether the cluster is down or full, and "
      "if it is only slow, {}",
      name.text(), action, Remedy::kLongerTimeout);
}

}  // namespace diskport
