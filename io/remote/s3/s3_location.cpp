#include "io/remote/s3/s3_location.h"

#include <algorithm>

#include "io/base/log.h"
#include "io/remote/http/object_location.h"
#include "io/remote/s3/bucket.h"

namespace diskport {
namespace {

constexpr std::string_view kS3Scheme = "s3://";
constexpr size_t kMaxKeyLength = 1024;

// Lists the directory that `directory` names from where `key` is. Reading an object does not need
// the right to list, so a refusal gives no names.
std::vector<std::string> names_near(Bucket& bucket, const std::string& key,
                                    const std::string& directory) {
  std::vector<std::string> names;
  try {
    const std::string prefix = (path_relative_to("/" + key, directory) + "/").substr(1);
    for (const std::string& entry : bucket.list(prefix, {.is_recursive = false}))
      names.push_back(entry.substr(prefix.size(), entry.find('/', prefix.size()) - prefix.size()));
  } catch (const StorageUnavailable&) {
    throw;
  } catch (const Error& error) {
    log::debug("{}", error.what());
  }
  std::ranges::sort(names);
  return names;
}

class S3Object final : public ObjectLocation {
 public:
  S3Object(std::shared_ptr<Bucket> bucket, std::string key, NamedBy named_by)
      : ObjectLocation(bucket->object(key, named_by)),
        bucket_(std::move(bucket)),
        key_(std::move(key)),
        named_by_(named_by) {}

  LocationPtr resolve(const std::string& name, Fallback /*fallback*/) const override {
    const std::string path = path_relative_to("/" + key_, name);
    if (path.empty()) fail(EISDIR, "the name stands for the bucket");
    return std::make_shared<S3Object>(
        bucket_, path.substr(1), leaves_directory("/" + key_, path) ? NamedBy::kImage : named_by_);
  }

  std::vector<std::string> names_in(const std::string& directory) const override {
    return names_near(*bucket_, key_, directory);
  }

 private:
  std::shared_ptr<const ObjectLocation> with_suffix(std::string_view suffix) const override {
    return std::make_shared<S3Object>(bucket_, key_ + std::string(suffix), named_by_);
  }

  const std::shared_ptr<Bucket> bucket_;
  const std::string key_;
  const NamedBy named_by_;
};

class S3Prefix final : public RemoteLocation {
 public:
  // REQUIRES: `prefix` is empty or ends with a slash.
  S3Prefix(std::shared_ptr<Bucket> bucket, std::string prefix)
      : RemoteLocation(without_last_slash(bucket->url_of(prefix))),
        bucket_(std::move(bucket)),
        prefix_(std::move(prefix)) {}

  Kind kind() const override { return Kind::kDirectory; }
  bool is_read_only() const override { return true; }
  FileId id() const override { return bucket_->url_of(prefix_); }
  FileStamp stamp() const override { return {}; }
  std::shared_ptr<File> open(const FileOptions& /*options*/) const override {
    fail(EISDIR,
         "{}/: it is a prefix, which can only be served; give the key of an object, or the prefix "
         "of a snapshot",
         name());
  }

  LocationPtr resolve(const std::string& name, Fallback /*fallback*/) const override {
    return std::make_shared<S3Object>(bucket_, prefix_ + name, NamedBy::kUser);
  }

  std::vector<std::string> names_in(const std::string& directory) const override {
    return names_near(*bucket_, prefix_, directory);
  }

  // Unlike a directory, a mistyped prefix exists too.
  void require_listable() const override {
    if (bucket_->list(prefix_, {.limit = 1}).empty())
      log::warning("{}/: no object has this prefix", name());
  }

  // A key that ends with a slash only marks a folder.
  std::vector<std::string> list(std::span<const std::string_view> skipped) const override {
    std::vector<std::string> names = bucket_->list(prefix_, {.skipped = skipped});
    for (std::string& name : names) name.erase(0, prefix_.size());
    std::erase_if(names,
                  [](const std::string& name) { return name.empty() || name.ends_with('/'); });
    std::ranges::sort(names);
    return names;
  }

  // This asks for a listing and not for the object. The name may come from a client, and a proxy
  // that resolves ".." in a path would lead out of the prefix.
  std::optional<Kind> kind_of_entry(const std::string& name) const override {
    const std::string key = prefix_ + name;
    if (key.size() > kMaxKeyLength) return std::nullopt;
    const std::vector<std::string> first = bucket_->list(key, {.limit = 1});
    if (first.empty()) return std::nullopt;
    if (first.front() == key && !key.ends_with('/')) return Kind::kFile;
    if (first.front().starts_with(key + "/") || !bucket_->list(key + "/", {.limit = 1}).empty())
      return Kind::kDirectory;
    return std::nullopt;
  }

 private:
  static std::string without_last_slash(const std::string& url) {
    return url.substr(0, url.size() - 1);
  }

  const std::shared_ptr<Bucket> bucket_;
  const std::string prefix_;
};

}  // namespace

bool is_s3_prefix(std::string_view url) {
  return url.ends_with('/') || url.find('/', kS3Scheme.size()) == std::string_view::npos;
}

LocationPtr locate_s3(std::string_view url, const RemoteOptions& options, NamedBy named_by) {
  const std::string_view path = url.substr(kS3Scheme.size());
  const std::string name(path.substr(0, path.find('/')));
  std::string key(path.substr(std::min(path.size(), name.size() + 1)));
  auto bucket = std::make_shared<Bucket>(name, options);
  if (is_s3_prefix(url)) return std::make_shared<S3Prefix>(std::move(bucket), std::move(key));
  return std::make_shared<S3Object>(std::move(bucket), std::move(key), named_by);
}

}  // namespace diskport
