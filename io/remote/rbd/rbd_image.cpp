#include "io/remote/rbd/rbd_image.h"

#include <array>
#include <span>
#include <vector>

#include "io/base/environment.h"
#include "io/base/text.h"
#include "io/crypto/secret.h"
#include "io/file/location.h"
#include "io/remote/rbd/ceph_arguments.h"

namespace diskport {
namespace {

const char* option_of(const RbdName& name, const std::string& key) {
  const auto found = name.options.find(key);
  return found != name.options.end() ? found->second.c_str() : nullptr;
}

CephArguments ceph_arguments() { return CephArguments::parse(environment_variable("CEPH_ARGS")); }

std::string user_for(const RbdName& name) {
  const char* id = option_of(name, "id");
  return id != nullptr ? fmt::format("client.{}", id) : ceph_arguments().user;
}

// Fails if a word is no setting, because it may have been meant to choose another image.
void apply_ceph_settings(rados_t cluster, const RbdName& name,
                         const std::vector<std::string>& settings) {
  if (settings.empty()) return;
  std::vector<const char*> words;
  words.reserve(settings.size());
  for (const std::string& setting : settings) words.push_back(setting.c_str());
  std::vector<const char*> unknown(words.size());
  const int result = librbd().rados_conf_parse_argv_remainder(
      cluster, static_cast<int>(words.size()), words.data(), unknown.data());
  if (result == 0 && unknown.front() == nullptr) return;
  const std::string_view word = result == 0 ? unknown.front() : "a value";
  fail(EINVAL, "{}: $CEPH_ARGS has {}, which librados does not accept; take it out", name.text(),
       word.substr(0, word.find('=')));
}

std::chrono::nanoseconds recorded_time(const RbdImage& image, int (*get)(rbd_image_t, timespec*)) {
  timespec time{};
  image.check(get(image.handle(), &time), "get its times");
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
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
           "{}; check that the keyring can be read and has the user {}, with `profile rbd` "
           "on the pool",
           cause, user_for(name));
    case ESHUTDOWN:
      fail(EIO, "{}: cannot {}, since Ceph has fenced this server; restart diskport", name.text(),
           action);
    default: fail_as<StorageUnavailable>("{}; check the cluster with `ceph status`", cause);
  }
}

}  // namespace

RadosPool::RadosPool(const RbdName& name, std::chrono::seconds timeout) {
  forbid_core_files();
  void* handle = nullptr;
  int result =
      librbd().rados_create2(&handle, ceph_arguments().cluster.c_str(), user_for(name).c_str(), 0);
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
  const CephArguments arguments = ceph_arguments();
  const char* file = option_of(name, "conf");
  if (file == nullptr && !arguments.configuration.empty()) file = arguments.configuration.c_str();
  const int result = librbd().rados_conf_read_file(cluster_.get(), file);
  const bool has_monitors = name.options.contains("mon_host") || !arguments.settings.empty();
  if (result < 0 && (file != nullptr || result != -ENOENT || !has_monitors)) {
    fail(-result,
         "{}: cannot read {} ({}); give Ceph's configuration file with :conf=FILE or CEPH_CONF",
         name.text(), file != nullptr ? file : "ceph.conf", errno_text(-result));
  }
  apply_ceph_settings(cluster_.get(), name, arguments.settings);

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
  // A read must leave the header alone, because readers watch it for signs of a writer.
  set("rbd_atime_update_interval", "0");

  for (const auto& [key, value] : name.options) {
    if (key != "id" && key != "conf" && !set(key, value))
      fail(EINVAL, "{}: Ceph does not accept its option {}; see `ceph config help {}`", name.text(),
           key, shell_word(key));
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
            shell_word(name_.pool)));
  }
  const auto count = [](void* changes) { ++*static_cast<std::atomic<uint64_t>*>(changes); };
  if (uint64_t id = 0; access == Access::kWrite &&
                       librbd().rbd_update_watch(handle(), &id, count, &header_changes_) == 0)
    subscription_ = id;
}

RbdImage::~RbdImage() {
  if (subscription_) librbd().rbd_update_unwatch(handle(), *subscription_);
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
  check(librbd().rbd_get_size(handle(), &size), "get its size");
  return size;
}

std::string RbdImage::id() const {
  std::array<char, 256> text{};
  check(librbd().rbd_get_id(handle(), text.data(), text.size()), "get its ID");
  return text.data();
}

std::string RbdImage::header_name() const {
  uint8_t has_old_format = 0;
  check(librbd().rbd_get_old_format(handle(), &has_old_format), "get its format");
  return has_old_format != 0 ? name_.image + ".rbd" : "rbd_header." + id();
}

std::optional<std::string> RbdImage::object_map_name() const {
  if (!has_feature(RBD_FEATURE_OBJECT_MAP)) return std::nullopt;
  return "rbd_object_map." + id();
}

std::chrono::nanoseconds RbdImage::access_time() const {
  return recorded_time(*this, librbd().rbd_get_access_timestamp);
}

std::chrono::nanoseconds RbdImage::modification_time() const {
  return recorded_time(*this, librbd().rbd_get_modify_timestamp);
}

std::string RbdImage::identity() const {
  uint64_t snapshot = 0;
  if (!name_.snapshot.empty())
    check(librbd().rbd_snap_get_id(handle(), name_.snapshot.c_str(), &snapshot), "get its ID");
  return fmt::format("{}@{}", header_name(), snapshot);
}

uint64_t RbdImage::version_of(const std::string& object) const {
  rados_completion_t completion = nullptr;
  check(librbd().rados_aio_create_completion2(nullptr, nullptr, &completion), "examine it");
  int result =
      librbd().rados_aio_stat(pool_->handle(), object.c_str(), completion, nullptr, nullptr);
  if (result == 0) {
    librbd().rados_aio_wait_for_complete(completion);
    result = librbd().rados_aio_get_return_value(completion);
  }
  const uint64_t version = librbd().rados_aio_get_version(completion);
  librbd().rados_aio_release(completion);
  if (result == -ENOENT) return 0;
  check(result, "examine it");
  return version;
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
