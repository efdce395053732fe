# The controller makes guard pods, adopts old holders, and makes PersistentVolumes in a recovery. Unchecked, those rights
# would give it any node.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-controller }
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], resources: [pods, persistentvolumes], operations: [CREATE, UPDATE] }
  matchConditions:
    - name: controller
      expression: {{ printf "request.userInfo.username == 'system:serviceaccount:%s:unilrc-controller'" .Release.Namespace | quote }}
  validations:
    - message: the controller may make PersistentVolumes of its own driver only
      expression: object.kind != 'PersistentVolume' || object.spec.?csi.?driver.orValue('') == 'csi.unilrc.dev'
    - message: the controller may write guard pods only, with no access to the host
      expression: >-
        object.kind != 'Pod' || (oldObject != null && object.spec == oldObject.spec) || (
          object.metadata.name.startsWith('unilrc-guard-') &&
          object.spec.?serviceAccountName.orValue('') == 'unilrc-guard' &&
          !object.spec.?hostNetwork.orValue(false) &&
          !object.spec.?hostPID.orValue(false) &&
          !object.spec.?hostIPC.orValue(false) &&
          object.spec.?volumes.orValue([]).all(volume, !has(volume.hostPath)) &&
          (object.spec.containers + object.spec.?initContainers.orValue([])).all(container,
            !container.?securityContext.?privileged.orValue(false) &&
            size(container.?securityContext.?capabilities.?add.orValue([])) == 0))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-controller }
spec: { policyName: unilrc-controller, validationActions: [Deny] }
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-failover }
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules: [{ apiGroups: [''], apiVersions: [v1], resources: [pods], operations: [DELETE] }]
  matchConditions:
    - name: controller
      expression: {{ printf "request.userInfo.username == 'system:serviceaccount:%s:unilrc-controller' && request.namespace != '%[1]s'" .Release.Namespace | quote }}
  validations:
    - message: outside its namespace, the controller may delete only pods that have a claim and a controller
      expression: >-
        oldObject.metadata.?ownerReferences.orValue([]).exists(owner, owner.?controller.orValue(false)) &&
        oldObject.spec.?volumes.orValue([]).exists(volume, has(volume.persistentVolumeClaim) || has(volume.ephemeral))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-failover }
spec: { policyName: unilrc-failover, validationActions: [Deny] }
---
# engine.yaml refuses this before anything is changed, but `lookup` finds nothing under `helm template`.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: { name: unilrc-paths }
spec:
  failurePolicy: Fail
  matchConstraints:
    objectSelector:
      matchLabels: { app.kubernetes.io/name: unilrc }
      matchExpressions: [{ key: app.kubernetes.io/component, operator: In, values: [engine, csi-node] }]
    resourceRules: [{ apiGroups: [apps], apiVersions: [v1], resources: [daemonsets], operations: [UPDATE] }]
  validations:
    - message: mounted volumes depend on node.runDir and engine.stateDir; to change them, stop their pods and reinstall
      expression: >-
        oldObject.spec.template.spec.volumes.filter(old, old.name in ['run', 'state']).all(old,
          object.spec.template.spec.volumes.exists(new, new.name == old.name && new.?hostPath.?path.orValue('') == old.hostPath.path))
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: { name: unilrc-paths }
spec: { policyName: unilrc-paths, validationActions: [Deny] }
