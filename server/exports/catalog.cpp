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

bool is_visible(const ExportConfig& source, const Peer* peer) {
  return peer == nullptr || source.access.may_read(*peer);
}

// Gives an export its full name, and makes it read-only for a client that may not write.
void adapt_to_client(ExportInfo& info, std::string full_name, const ExportSource& source,
                     const Peer* peer) {
  info.name = std::move(full_name);
  info.is_writable &= peer == nullptr || source.config().access.may_write(*peer);
}

// A path that cannot be found gets the name of a file. If another source has that name too, the
// path can only be meant as a directory.
void settle_names_that_are_taken(std::vector<ExportConfig>& sources) {
  const std::vector<ExportConfig> as_given = sources;
  for (ExportConfig& source : sources) {
    if (source.may_be_unnamed_directory() &&
        std::ranges::count(as_given, source.name, &ExportConfig::name) > 1)
      source.settle_as_directory();
  }
}

}  // namespace

void require_distinct_names(const std::vector<ExportConfig>& sources) {
  std::set<std::string> names;
  for (const ExportConfig& source : sources) {
    if (source.may_be_unnamed_directory() || (source.name.empty() && names_directory(source.path)))
      continue;
    if (names.insert(source.name).second) continue;
    fail(EEXIST, "{}: the export name \"{}\" is taken; give it another", source.path.native(),
         source.name);
  }
}

Task<std::shared_ptr<Catalog>> Catalog::open_all(std::vector<ExportConfig> sources,
                                                 ImagePool& images, const Catalog* previous) {
  co_await run_blocking([&] { require_distinct_names(sources); });
  settle_names_that_are_taken(sources);
  auto catalog = std::make_shared<Catalog>();
  for (ExportConfig& source : sources) catalog->slots_.emplace_back(std::move(source), images);
  std::vector<ImagePool::Lease> leases;
  // Writable sources are opened first. A file that is served twice is opened once, and
  // a writer can serve readers, while a reader's lock would keep a writer out.
  std::vector<SourceSlot*> order;
  for (SourceSlot& slot : catalog->slots_) order.push_back(&slot);
  std::ranges::stable_partition(
      order, [](const SourceSlot* slot) { return slot->config().open.file.writable; });
  for (SourceSlot* slot : order) {
    ExportSource* old = previous != nullptr ? previous->counterpart_of(slot->config()) : nullptr;
    co_await slot->open(old, leases);
  }
  co_await run_blocking([&] { catalog->choose_search_order(); });
  co_return catalog;
}

// A directory without a name has to be asked about every export name, and it may be on a mount that
// hangs. Sources without a name are therefore searched last, unless one of them may hide an export
// of a named source, in which case changing the order could change what is served.
void Catalog::choose_search_order() {
  const auto may_hide_others = [this](const SourceSlot& slot) {
    if (slot.source() == nullptr) return slot.config().may_be_unnamed_directory();
    return slot.config().name.empty() && std::ranges::any_of(slots_, [&](const SourceSlot& other) {
             const std::string& name = other.config().name;
             return !name.empty() && slot.source()->may_have_entry(name.substr(0, name.find('/')));
           });
  };
  for (SourceSlot& slot : slots_) search_order_.push_back(&slot);
  if (std::ranges::any_of(slots_, may_hide_others)) return;
  std::ranges::stable_partition(
      search_order_, [](const SourceSlot* slot) { return !slot->config().name.empty(); });
}

bool Catalog::has_directory_overlay(const std::string& source_name, const std::string& file) const {
  return std::ranges::any_of(slots_, [&](const SourceSlot& slot) {
    const ExportSource* source = slot.source();
    return source != nullptr && source->config().name == source_name &&
           source->config().open.temporary_overlay && source->contains(file);
  });
}

ExportSource* Catalog::counterpart_of(const ExportConfig& config) const {
  for (const SourceSlot& slot : slots_) {
    ExportSource* source = slot.source();
    if (source == nullptr) continue;
    const ExportConfig& old = source->config();
    if (old.name.empty()
            ? old.path == config.path && (config.name.empty() || config.may_be_unnamed_directory())
            : old.name == config.name)
      return source;
  }
  return nullptr;
}

std::vector<SourceState> Catalog::states() const {
  std::vector<SourceState> states;
  states.reserve(slots_.size());
  for (const SourceSlot& slot : slots_)
    states.push_back(
        {slot.config().name, slot.source() != nullptr ? "" : slot.failure(), slot.postponement()});
  return states;
}

Task<std::vector<ExportInfo>> Catalog::list(const Peer* peer) const {
  std::vector<ExportInfo> all;
  std::set<std::string> names;
  for (SourceSlot& slot : slots_) {
    if (!is_visible(slot.config(), peer)) continue;
    // A file is not retried for a listing, since it may take an hour to index.
    if (peer != nullptr) co_await slot.retry_if_directory();
    ExportSource* source = slot.source();
    if (source == nullptr) continue;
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

// Retries the slot if it is unavailable and could have the export. A failure of a named slot ends
// the search, or a later source could serve another disk under its name.
Task<> Catalog::retry_for(SourceSlot& slot, const std::string& name) const {
  const auto claims_name = [&](const SourceSlot& candidate) {
    const ExportConfig& config = candidate.config();
    return !(config.name.empty() && config.if_directory) &&
           relative_name(name, config.name).has_value();
  };
  if (claims_name(slot)) {
    co_await slot.retry();
  } else if (slot.config().may_be_unnamed_directory() &&
             std::ranges::none_of(slots_, claims_name)) {
    // The path may be on a mount that hangs, which must not delay the sources that have a name.
    co_await slot.retry_if_directory();
  }
}

template <typename Result>
Task<std::optional<Result>> Catalog::find(std::string name, const Peer* peer,
                                          Question<Result> ask) const {
  std::vector<std::string> spellings{name};
  if (std::string stored = with_stray_bytes(name); stored != name)
    spellings.push_back(std::move(stored));
  for (const std::string& spelling : spellings) {
    for (SourceSlot* slot : search_order_) {
      if (!is_visible(slot->config(), peer)) continue;
      if (slot->source() == nullptr) co_await retry_for(*slot, spelling);
      ExportSource* source = slot->source();
      if (source == nullptr) continue;
      const std::optional<std::string> relative = relative_name(spelling, source->config().name);
      if (!relative) continue;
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
