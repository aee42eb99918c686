#include "server/daemon/arrival.h"

#include <nlohmann/json.hpp>
#include "server/control/channel.h"

namespace diskport {

Heirloom Arrival::heirloom() const {
  Json state{{"origin", static_cast<uint64_t>(origin)}};
  if (session) {
    state.update({{"export", session->target.name},
                  {"size", session->target.size},
                  {"writable", session->target.is_writable},
                  {"framing", static_cast<uint64_t>(session->framing)},
                  {"contexts", Json::array()},
                  {"unread", unread},
                  {"id", id},
                  {"stranger", is_stranger},
                  {"since", since.time_since_epoch().count()}});
    for (const nbd::MetaContext& context : session->contexts)
      state["contexts"].push_back({{"kind", uint64_t{context.kind}}, {"name", context.name}});
  }
  return Heirloom::of(socket.get(), control::encode_message(state));
}

// The connection checks the client's rights, as it does after a reload.
Task<Arrival> Arrival::from(Heirloom heirloom, const Catalog& catalog) {
  using control::number_in;
  using control::text_in;
  const Json state = control::decode_message(heirloom.text);
  Arrival arrival{std::move(heirloom.fd), static_cast<Origin>(number_in(state, "origin"))};
  if (!state.contains("export")) co_return arrival;
  const std::string name = text_in(state, "export");
  std::optional<Export> target = co_await catalog.open(name, nullptr);
  const uint64_t size = number_in(state, "size");
  if (!target || target->size < size) fail(ENOENT, "the export \"{}\" is gone or has shrunk", name);
  target->size = size;
  target->is_writable &= control::flag_in(state, "writable");
  nbd::Session& session = arrival.session.emplace();
  session.target = std::move(*target);
  session.framing = static_cast<nbd::Framing>(number_in(state, "framing"));
  const std::vector<nbd::MetaContext> offered = nbd::match_contexts(session.target, {}, true);
  for (const Json& each : control::list_in(state, "contexts")) {
    // A bitmap that has been removed has everything.
    const nbd::MetaContext gone{static_cast<nbd::MetaContext::Kind>(number_in(each, "kind")),
                                text_in(each, "name"), DirtyBitmap::all_dirty()};
    const auto found = std::ranges::find(offered, gone.name, &nbd::MetaContext::name);
    session.contexts.push_back(found != offered.end() ? *found : gone);
  }
  arrival.unread = text_in(state, "unread");
  arrival.id = number_in(state, "id");
  arrival.is_stranger = control::flag_in(state, "stranger");
  arrival.since += std::chrono::seconds(number_in(state, "since"));
  co_return arrival;
}

}  // namespace diskport
