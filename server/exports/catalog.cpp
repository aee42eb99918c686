#include "server/exports/catalog.h"

#include <algorithm>
#include <functional>
#include <set>

#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

std::optional<std::string> relative_name(const std::string& name, const std::string& share) {
  if (share.empty()) return name;
  if (name == share) return "";
  if (name.size() > share.size() + 1 && name.starts_with(share + "/"))
    return name.substr(share.size() + 1);
  return std::nullopt;
}

bool is_visible(const Share& share, const Peer* peer) {
  return peer == nullptr || share.settings().access.may_read(*peer);
}

void present(ExportInfo& info, std::string full_name, const Share& share, const Peer* peer) {
  info.name = std::move(full_name);
  info.is_writable &= peer == nullptr || share.settings().access.may_write(*peer);
}

Task<std::unique_ptr<Share>> open_share(ShareSettings settings, FirstOpen first, ImagePool& images,
                                        std::vector<ImagePool::Lease>& leases) {
  const ImagePool::Location location =
      co_await run_blocking([&] { return images.keep(FileLocation(settings.path)); });
  if (S_ISDIR(location->status().st_mode)) {
    co_return co_await run_blocking([&] { return share_directory(settings, *location, images); });
  }
  co_return co_await share_file(settings, location, first, images, leases);
}

// The rest of a reload, which may take rights away, must not fail for a file that is in use.
Task<std::unique_ptr<Share>> reopen_share(ShareSettings settings, const Share* before,
                                          ImagePool& images,
                                          std::vector<ImagePool::Lease>& leases) {
  try {
    co_return co_await open_share(settings, FirstOpen::kAsSet, images, leases);
  } catch (const Error& error) {
    if (error.code() != EBUSY || before == nullptr) throw;
  }
  // An overlay holds the lock until this reload has succeeded.
  if (before->settings().open.temporary_overlay && !settings.open.temporary_overlay)
    co_return co_await open_share(settings, FirstOpen::kReadOnly, images, leases);
  // No write may go where the new settings would not have it.
  const bool may_write =
      settings.open.file.writable &&
      settings.open.temporary_overlay == before->settings().open.temporary_overlay;
  log::warning(
      "{}: it is in use, so it stays open as it was{}; reload again when its clients have left",
      settings.path.native(), may_write ? "" : ", and takes no writes");
  settings.open = before->settings().open;
  if (!may_write) {
    std::ranges::copy(std::exchange(settings.access.writers, {}),
                      std::back_inserter(settings.access.readers));
  }
  co_return co_await open_share(settings, FirstOpen::kAsSet, images, leases);
}

}  // namespace

void require_distinct_names(const std::vector<ShareSettings>& shares) {
  std::set<std::string> names;
  for (const ShareSettings& share : shares) {
    std::error_code ignored;
    if (share.name.empty() && std::filesystem::is_directory(share.path, ignored)) continue;
    if (names.insert(share.name).second) continue;
    fail(EEXIST, "{}: the export name \"{}\" is taken; give it another", share.path.native(),
         share.name);
  }
}

Task<std::shared_ptr<Catalog>> Catalog::open_all(std::vector<ShareSettings> shares,
                                                 ImagePool& images, const Catalog* previous) {
  co_await run_blocking([&] { require_distinct_names(shares); });
  auto catalog = std::make_shared<Catalog>();
  catalog->shares_.resize(shares.size());
  std::vector<ImagePool::Lease> leases;
  // Writers first: a file that is shared twice is opened once, and must then suit both.
  for (int round = 0; round < 2; ++round) {
    for (size_t index = 0; index < shares.size(); ++index) {
      const ShareSettings& settings = shares[index];
      if (settings.open.file.writable != (round == 0)) continue;
      const Share* before = previous != nullptr ? previous->counterpart_of(settings) : nullptr;
      catalog->shares_[index] = co_await reopen_share(settings, before, images, leases);
    }
  }
  co_await run_blocking([&] { catalog->choose_search_order(); });
  co_return catalog;
}

// A directory without a name has to be asked about every name, and it may be on a mount that hangs.
// So it comes after the named shares, unless it hides one of those already.
void Catalog::choose_search_order() {
  const auto may_hide_others = [this](const Share* share) {
    return std::ranges::any_of(shares_, [&](const auto& other) {
      const std::string& name = other->settings().name;
      return !name.empty() && share->may_have_entry(name.substr(0, name.find('/')));
    });
  };
  for (const auto& share : shares_) search_order_.push_back(share.get());
  const auto is_unnamed = [](const Share* share) { return share->settings().name.empty(); };
  const bool must_keep_order = std::ranges::any_of(search_order_, [&](const Share* share) {
    return is_unnamed(share) && may_hide_others(share);
  });
  if (!must_keep_order) std::ranges::stable_partition(search_order_, std::not_fn(is_unnamed));
}

bool Catalog::has_directory_overlay(const std::string& share_name,
                                    const std::filesystem::path& file) const {
  return std::ranges::any_of(shares_, [&](const auto& share) {
    return share->settings().name == share_name && share->settings().open.temporary_overlay &&
           share->contains(file);
  });
}

const Share* Catalog::counterpart_of(const ShareSettings& settings) const {
  for (const auto& share : shares_) {
    if (share->settings().name == settings.name && share->settings().path == settings.path)
      return share.get();
  }
  return nullptr;
}

Task<std::vector<ExportInfo>> Catalog::list(const Peer* peer) const {
  std::vector<ExportInfo> all;
  std::set<std::string> names;
  for (const auto& share : shares_) {
    if (!is_visible(*share, peer)) continue;
    std::vector<ExportInfo> infos;
    try {
      infos = co_await share->list();
    } catch (const Error& error) {
      log::warning("not listed: {}", error.what());
    }
    for (ExportInfo& info : infos) {
      present(info, valid_utf8(join_names(share->settings().name, info.name)), *share, peer);
      if (names.insert(info.name).second) {
        all.push_back(std::move(info));
      } else if (peer == nullptr) {
        log::warning("{}: its export \"{}\" is hidden by an earlier one; give the directory a name",
                     share->settings().path.native(), info.name);
      }
    }
  }
  co_return all;
}

template <typename Result>
Task<std::optional<Result>> Catalog::find(
    std::string name, const Peer* peer,
    Task<std::optional<Result>> (Share::*ask)(std::string)) const {
  std::vector<std::string> spellings{name};
  if (std::string stored = with_stray_bytes(name); stored != name)
    spellings.push_back(std::move(stored));
  for (const std::string& spelling : spellings) {
    for (Share* share : search_order_) {
      const std::optional<std::string> relative = relative_name(spelling, share->settings().name);
      if (!relative || !is_visible(*share, peer)) continue;
      std::optional<Result> found = co_await (*share.*ask)(*relative);
      if (!found) continue;
      present(*found, name, *share, peer);
      co_return found;
    }
  }
  co_return std::nullopt;
}

Task<std::optional<ExportInfo>> Catalog::describe(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &Share::describe);
}

Task<std::optional<Export>> Catalog::open(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &Share::open);
}

}  // namespace diskport
