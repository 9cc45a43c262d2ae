package check

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/labels"
)

const (
	minimal     = "image: example.org/duobft:1\n"
	withGateway = minimal + "gateway: {enabled: true, clientSecret: client, tlsSecret: tls}\n"
	everything  = withGateway + `
replicas: 7
faults: 2
ids: [0, 1, 9]
antiAffinity: preferred
topologyKey: topology.kubernetes.io/zone
storage: {className: fast, size: 1Ti}
imagePullSecrets: [{name: registry}]
nodeSelector: {disk: ssd}
tolerations: [{key: dedicated, operator: Exists}]
podAnnotations: {prometheus.io/port: "7500"}
resources: {limits: {memory: 2Gi}}
`
)

func equal(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func containers(pod core.PodSpec) []core.Container {
	return slices.Concat(pod.InitContainers, pod.Containers)
}

func TestManifests(t *testing.T) {
	for _, c := range []struct {
		name, values      string
		replicas, faults  int
		gateway, required bool
	}{
		{"minimal", minimal, 4, 1, false, true},
		{"gateway", withGateway, 4, 1, true, true},
		{"everything", everything, 7, 2, true, false},
	} {
		t.Run(c.name, func(t *testing.T) {
			o := install(t, c.values)
			set, pod := o.replicas.Spec, o.replicas.Spec.Template.Spec
			equal(t, "replicas", int(*set.Replicas), c.replicas)
			equal(t, "budget", o.budget.Spec.MaxUnavailable.IntValue(), c.faults)
			equal(t, "start", string(set.PodManagementPolicy), "Parallel")
			equal(t, "service", set.ServiceName, o.peers.Name)
			equal(t, "cluster IP", o.peers.Spec.ClusterIP, "None")
			equal(t, "names before readiness", o.peers.Spec.PublishNotReadyAddresses, true)
			checkPod(t, pod, set.VolumeClaimTemplates)
			checkCustody(t, pod)

			anti := pod.Affinity.PodAntiAffinity
			terms := anti.RequiredDuringSchedulingIgnoredDuringExecution
			equal(t, "required anti-affinity", len(terms) == 1, c.required)
			for _, term := range anti.PreferredDuringSchedulingIgnoredDuringExecution {
				terms = append(terms, term.PodAffinityTerm)
			}
			selectors := []labels.Set{set.Selector.MatchLabels, o.peers.Spec.Selector, o.budget.Spec.Selector.MatchLabels, terms[0].LabelSelector.MatchLabels}
			for _, selector := range selectors {
				equal(t, "selects replicas", selector.AsSelector().Matches(labels.Set(set.Template.Labels)), true)
			}

			equal(t, "gateway", o.gateway != nil, c.gateway)
			if o.gateway == nil {
				return
			}
			gateway := o.gateway.Spec.Template
			checkPod(t, gateway.Spec, nil)
			for _, selector := range selectors {
				equal(t, "selects gateways", selector.AsSelector().Matches(labels.Set(gateway.Labels)), false)
			}
			for _, selector := range []labels.Set{o.gateway.Spec.Selector.MatchLabels, o.gatewayService.Spec.Selector} {
				equal(t, "the gateway's selects it", selector.AsSelector().Matches(labels.Set(gateway.Labels)), true)
				equal(t, "the gateway's selects replicas", selector.AsSelector().Matches(labels.Set(set.Template.Labels)), false)
			}
		})
	}
}

func checkPod(t *testing.T, pod core.PodSpec, claims []core.PersistentVolumeClaim) {
	equal(t, "API token", *pod.AutomountServiceAccountToken, false)
	equal(t, "not root", *pod.SecurityContext.RunAsNonRoot, true)
	equal(t, "seccomp", pod.SecurityContext.SeccompProfile.Type, core.SeccompProfileTypeRuntimeDefault)
	volumes := map[string]bool{}
	for _, v := range pod.Volumes {
		volumes[v.Name] = true
	}
	for _, claim := range claims {
		volumes[claim.Name] = true
	}
	for _, c := range containers(pod) {
		equal(t, c.Name+" escalates", *c.SecurityContext.AllowPrivilegeEscalation, false)
		equal(t, c.Name+" has a read-only root", *c.SecurityContext.ReadOnlyRootFilesystem, true)
		equal(t, c.Name+" capabilities", *c.SecurityContext.Capabilities, core.Capabilities{Drop: []core.Capability{"ALL"}})
		for _, mount := range c.VolumeMounts {
			equal(t, "volume "+mount.Name+" exists", volumes[mount.Name], true)
		}
	}
	main := pod.Containers[0]
	for probe, path := range map[*core.Probe]string{main.StartupProbe: "/healthz", main.LivenessProbe: "/healthz", main.ReadinessProbe: "/readyz"} {
		equal(t, "probe", probe.HTTPGet.Path, path)
		port := main.Ports[slices.IndexFunc(main.Ports, func(p core.ContainerPort) bool { return p.Name == probe.HTTPGet.Port.StrVal })]
		equal(t, "probe's port", port.ContainerPort, int32(7500))
	}
	equal(t, "--metrics", main.Command[slices.Index(main.Command, "--metrics")+1], ":7500")
}

// checkCustody requires that each key can be read from its own claim alone, and by its own user.
func checkCustody(t *testing.T, pod core.PodSpec) {
	for _, v := range pod.Volumes {
		equal(t, v.Name+" holds no secret", v.EmptyDir != nil || v.ConfigMap != nil, true)
	}
	readers, sidecars := map[string][]string{}, []string{}
	for _, c := range containers(pod) {
		for _, mount := range c.VolumeMounts {
			readers[mount.Name] = append(readers[mount.Name], c.Name)
		}
		if c.RestartPolicy != nil {
			sidecars = append(sidecars, c.Name)
		}
		user := c.SecurityContext.RunAsUser
		equal(t, c.Name+" has a user of its own", user != nil && *user != *pod.SecurityContext.RunAsUser, strings.HasPrefix(c.Name, "usig"))
	}
	equal(t, "readers of the replica's claim", readers["replica"], []string{"replica-keys", "join", "replica"})
	equal(t, "readers of the USIG's claim", readers["usig"], []string{"usig-key", "usig"})
	equal(t, "sidecars", sidecars, []string{"usig"})
}

func TestBadValuesAreExplained(t *testing.T) {
	for values, want := range map[string]string{
		"replicas: 4":                                              `image is "": build one`,
		minimal + "replicas: 3":                                    "replicas is 3: with faults = 1, use 4 to 128",
		minimal + "replicas: 129":                                  "use 4 to 128",
		minimal + "replicas: 4.5":                                  `replicas is "4.5": write a whole number`,
		minimal + "faults: 2":                                      "use 7 to 128",
		minimal + "faults: 0":                                      `faults is "0"`,
		minimal + "ids: 5":                                         "ids is not a list",
		minimal + "ids: [a]":                                       `one of ids is "a"`,
		minimal + "ids: [0, 3]":                                    "[0 3 2 3]: give each its own",
		minimal + "viewTimeout: 5":                                 `viewTimeout is "5"`,
		minimal + "logFormat: xml":                                 "use text or json",
		minimal + "storage: {size: 20GB}":                          `storage.size is "20GB"`,
		minimal + "antiAffinity: true":                             "use required or preferred",
		minimal + `gateway: {enabled: "false"}`:                    "without quotes",
		minimal + "gateway: {enabled: true}":                       "holds client.key",
		minimal + "gateway: {enabled: true, commit: fast}":         "use bft or hybrid",
		minimal + "gateway: {enabled: true, clientSecret: client}": "requires client certificates",
	} {
		if _, err := render(t, values); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", values, err, want)
		}
	}
}
