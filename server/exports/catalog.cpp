#include "server/exports/catalog.h"

#include <algorithm>
#include <functional>
#include <set>
#include <utility>

#include "formats/image/locate.h"
#include "io/base/log.h"
#include "io/base/text.h"

namespace diskport {
namespace {

// Returns the export's name relative to the source's, or nothing if it has another prefix.
std::optional<std::string> relative_name(const std::string& name, const std::string& source) {
  if (source.empty()) return name;
  if (name == source) return "";
  if (name.size() > source.size() + 1 && name.starts_with(source + "/"))
    return name.substr(source.size() + 1);
  return std::nullopt;
}

bool is_visible(const ExportSource& source, const Peer* peer) {
  return peer == nullptr || source.config().access.may_read(*peer);
}

// Gives an export its full name, and makes it read-only for a client that may not write.
void adapt_to_client(ExportInfo& info, std::string full_name, const ExportSource& source,
                     const Peer* peer) {
  info.name = std::move(full_name);
  info.is_writable &= peer == nullptr || source.config().access.may_write(*peer);
}

Task<std::unique_ptr<ExportSource>> open_source(ExportConfig config, FirstOpen first,
                                                ImagePool& images,
                                                std::vector<ImagePool::Lease>& leases) {
  const LocationPtr location = co_await run_blocking(
      [&] { return images.keep(range_of(locate(config.path), config.file_range)); });
  if (config.open.file.locking == Locking::kForceShare) {
    log::warning(
        "{}: other programs may write to it while it is read, so the view may be inconsistent",
        config.path.native());
  }
  if (location->is_directory()) {
    co_return co_await run_blocking(
        [&] { return make_directory_source(config, location, images); });
  }
  co_return co_await make_file_source(config, location, first, images, leases);
}

// Opens a source, or keeps the options of `old`, its counterpart before a reload, if the file
// is in use. Failing instead would hold back the rest of the reload, which may take rights away.
Task<std::unique_ptr<ExportSource>> open_or_keep_source(ExportConfig config,
                                                        const ExportSource* old, ImagePool& images,
                                                        std::vector<ImagePool::Lease>& leases) {
  try {
    co_return co_await open_source(config, FirstOpen::kAsConfigured, images, leases);
  } catch (const FileInUse&) {
    if (old == nullptr) throw;
  }
  // The old overlay's image holds a reader's lock until this reload has succeeded, so for now the
  // file can only be opened read-only.
  if (old->config().open.temporary_overlay && !config.open.temporary_overlay)
    co_return co_await open_source(config, FirstOpen::kReadOnly, images, leases);
  // Writes stay allowed only if they go where the new configuration wants them: to the file, or to
  // an overlay. Otherwise the writers become readers.
  const bool may_write = config.open.file.writable &&
                         config.open.temporary_overlay == old->config().open.temporary_overlay;
  log::warning(
      "{}: it is in use, so it stays open as it was{}; reload again when its clients have left",
      config.path.native(), may_write ? "" : ", and takes no writes");
  config.open = old->config().open;
  if (!may_write) {
    std::ranges::copy(std::exchange(config.access.writers, {}),
                      std::back_inserter(config.access.readers));
  }
  co_return co_await open_source(config, FirstOpen::kAsConfigured, images, leases);
}

}  // namespace

void require_distinct_names(const std::vector<ExportConfig>& sources) {
  std::set<std::string> names;
  for (const ExportConfig& source : sources) {
    if (source.name.empty() && names_directory(source.path)) continue;
    if (names.insert(source.name).second) continue;
    fail(EEXIST, "{}: the export name \"{}\" is taken; give it another", source.path.native(),
         source.name);
  }
}

Task<std::shared_ptr<Catalog>> Catalog::open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous) {
  co_await run_blocking([&] { require_distinct_names(sources); });
  auto catalog = std::make_shared<Catalog>();
  catalog->sources_.resize(sources.size());
  std::vector<ImagePool::Lease> leases;
  // Writable sources are opened in the first round. A file that is served twice is opened once, and
  // a writer can serve readers, while a reader's lock would keep a writer out.
  for (int round = 0; round < 2; ++round) {
    for (size_t index = 0; index < sources.size(); ++index) {
      const ExportConfig& config = sources[index];
      if (config.open.file.writable != (round == 0)) continue;
      const ExportSource* old = previous != nullptr ? previous->counterpart_of(config) : nullptr;
      catalog->sources_[index] = co_await open_or_keep_source(config, old, images, leases);
    }
  }
  co_await run_blocking([&] { catalog->choose_search_order(); });
  co_return catalog;
}

// A directory without a name has to be asked about every export name, and it may be on a mount that
// hangs. Sources without a name are therefore searched last, unless one of them may hide an export
// of a named source, in which case changing the order could change what is served.
void Catalog::choose_search_order() {
  const auto may_hide_others = [this](const ExportSource* source) {
    return std::ranges::any_of(sources_, [&](const auto& other) {
      const std::string& name = other->config().name;
      return !name.empty() && source->may_have_entry(name.substr(0, name.find('/')));
    });
  };
  for (const auto& source : sources_) search_order_.push_back(source.get());
  const auto is_unnamed = [](const ExportSource* source) { return source->config().name.empty(); };
  const bool must_keep_order = std::ranges::any_of(search_order_, [&](const ExportSource* source) {
    return is_unnamed(source) && may_hide_others(source);
  });
  if (!must_keep_order) std::ranges::stable_partition(search_order_, std::not_fn(is_unnamed));
}

bool Catalog::has_directory_overlay(const std::string& source_name, const std::string& file) const {
  return std::ranges::any_of(sources_, [&](const auto& source) {
    return source->config().name == source_name && source->config().open.temporary_overlay &&
           source->contains(file);
  });
}

const ExportSource* Catalog::counterpart_of(const ExportConfig& config) const {
  for (const auto& source : sources_) {
    if (source->config().name == config.name && source->config().path == config.path)
      return source.get();
  }
  return nullptr;
}

Task<std::vector<ExportInfo>> Catalog::list(const Peer* peer) const {
  std::vector<ExportInfo> all;
  std::set<std::string> names;
  for (const auto& source : sources_) {
    if (!is_visible(*source, peer)) continue;
    std::vector<ExportInfo> infos;
    try {
      infos = co_await source->list();
    } catch (const Error& error) {
      log::warning("not listed: {}", error.what());
    }
    for (ExportInfo& info : infos) {
      adapt_to_client(info, valid_utf8(join_names(source->config().name, info.name)), *source,
                      peer);
      if (names.insert(info.name).second) {
        all.push_back(std::move(info));
      } else if (peer == nullptr) {
        log::warning("{}: its export \"{}\" is hidden by an earlier one; give the directory a name",
                     source->config().path.native(), info.name);
      }
    }
  }
  co_return all;
}

template <typename Result>
Task<std::optional<Result>> Catalog::find(
    std::string name, const Peer* peer,
    Task<std::optional<Result>> (ExportSource::*ask)(std::string)) const {
  std::vector<std::string> spellings{name};
  if (std::string stored = with_stray_bytes(name); stored != name)
    spellings.push_back(std::move(stored));
  for (const std::string& spelling : spellings) {
    for (ExportSource* source : search_order_) {
      const std::optional<std::string> relative = relative_name(spelling, source->config().name);
      if (!relative || !is_visible(*source, peer)) continue;
      std::optional<Result> found = co_await (*source.*ask)(*relative);
      if (!found) continue;
      adapt_to_client(*found, name, *source, peer);
      co_return found;
    }
  }
  co_return std::nullopt;
}

Task<std::optional<ExportInfo>> Catalog::describe(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &ExportSource::describe);
}

Task<std::optional<Export>> Catalog::open(std::string name, const Peer* peer) const {
  return find(std::move(name), peer, &ExportSource::open);
}

}  // namespace diskport
