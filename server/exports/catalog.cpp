#include "server/exports/catalog.h"

#include <set>

#include "io/error.h"

namespace diskport {
namespace {

std::optional<std::string> relative_name(const std::string& name, const std::string& share) {
  if (share.empty()) return name;
  if (name == share) return "";
  if (name.size() > share.size() + 1 && name.starts_with(share + "/")) {
    return name.substr(share.size() + 1);
  }
  return std::nullopt;
}

Task<std::unique_ptr<Share>> open_share(ShareSettings settings, VolumePool& volumes) {
  const FileLocation location(settings.path);
  VolumePool::Lease volume = co_await volumes.acquire(location, settings.open);
  co_return std::make_unique<FileShare>(std::move(settings), std::move(volume));
}

}  // namespace

Task<std::shared_ptr<Catalog>> Catalog::open_all(std::vector<ShareSettings> shares,
                                                 VolumePool& volumes) {
  std::set<std::string> names;
  for (const ShareSettings& share : shares) {
    if (share.name.empty() || names.insert(share.name).second) continue;
    fail(EEXIST, "{}: the export name \"{}\" is taken; give it another with NAME=PATH",
         share.path.native(), share.name);
  }
  auto catalog = std::make_shared<Catalog>();
  for (ShareSettings& settings : shares) {
    std::unique_ptr<Share> share = co_await open_share(std::move(settings), volumes);
    catalog->shares_.push_back(std::move(share));
  }
  co_return catalog;
}

Task<std::vector<Catalog::Listing>> Catalog::list() const {
  std::vector<Listing> listings;
  for (const auto& share : shares_) {
    const ShareSettings& settings = share->settings();
    const std::vector<std::string> names = co_await share->list();
    for (const std::string& name : names) {
      listings.push_back({join_names(settings.name, name), settings.exported.description});
    }
  }
  co_return listings;
}

template <typename Result>
Task<std::optional<Result>> Catalog::find(
    std::string name, Task<std::optional<Result>> (Share::*ask)(std::string)) const {
  for (const auto& share : shares_) {
    const std::optional<std::string> relative = relative_name(name, share->settings().name);
    if (!relative) continue;
    std::optional<Result> found = co_await (*share.*ask)(*relative);
    if (!found) continue;
    found->name = name;
    co_return found;
  }
  co_return std::nullopt;
}

Task<std::optional<ExportInfo>> Catalog::describe(std::string name) const {
  return find(std::move(name), &Share::describe);
}

Task<std::optional<Export>> Catalog::open(std::string name) const {
  return find(std::move(name), &Share::open);
}

}  // namespace diskport
